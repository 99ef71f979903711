import json

import numpy as np
import pymc as pm
import pytest

from pymc_regen._bridge.flat_model import flat_model


def fingerprint(sd=1.0, observed=1.0, shape=2, factor=2.0, extra=lambda x: None):
    with pm.Model() as model:
        x = pm.Normal("x", 0, sd, shape=shape)
        pm.Uniform("bounded", 0, 0.1, default_transform=None)  # -inf at some of the points
        pm.Deterministic("double", factor * x)
        pm.Normal("y", x.sum(), observed=np.append(np.full(1000, 30.0), observed))
        extra(x)
    return flat_model(model).fingerprint()


@pytest.fixture(scope="module")
def stored():
    return json.loads(json.dumps(fingerprint(), allow_nan=False))


@pytest.mark.parametrize(
    ("change", "names"),
    [
        ({}, []),
        ({"extra": lambda x: pm.Deterministic("new", x > 0)}, []),
        ({"extra": lambda x: pm.Potential("new", x.sum())}, ["new"]),
        ({"sd": 1.0001}, ["x"]),
        ({"observed": 1.0001}, ["y"]),
        ({"shape": 3}, ["x"]),
        ({"factor": 3.0}, ["double"]),
    ],
)
def test_differences_are_named(stored, change, names):
    found = fingerprint(**change)
    assert found.differences(stored) == names
    assert (stored == found) == (not names)
    assert (stored != found) == bool(names)


def test_another_pytensor_may_round_differently(stored):
    elsewhere = {**stored, "pytensor": "0.0"}
    assert fingerprint(sd=1 + 1e-7) != stored
    assert fingerprint(sd=1 + 1e-7) == elsewhere
    assert fingerprint(sd=1.001) != elsewhere
