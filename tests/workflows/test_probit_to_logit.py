"""The change of link that Tan, Doss and Hobert (2015) propose, against quadrature."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import special


@pytest.mark.slow
def test_plain_weights_warn_and_the_other_ways_are_right():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/probit_to_logit.py"))
    axis = np.linspace(-1, 3, 81)
    b = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    signed = (b[:, :1] + b[:, 1:] * example["DOSE"]) * (2 * example["CURED"] - 1)
    log_prior = -(b**2).sum(axis=1) / (2 * example["PRIOR_SD"] ** 2)
    exact = special.softmax(special.log_expit(signed).sum(axis=1) + log_prior) @ b

    tables = example["three_ways"]()
    assert tables.pop("plain weights")["warning"].str.contains("weights").all()
    for table in tables.values():
        assert (table["warning"] == "").all()
        assert (abs(table["mean"] - exact) < 4 * table["mcse_mean"]).all()
