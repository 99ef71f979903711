"""The search for mass that a new run of the target has missed."""

import numpy as np
import pymc as pm
import pytest

import pymc_regen as rg
from pymc_regen._answering import new_run
from tests.synthetic import trace_of

SHAPE = 2, 2000


def problems_of(monkeypatch, change_draws):
    """The warnings about a new run whose exact draws ``change_draws`` has edited."""
    rng = np.random.default_rng(0)

    def exact(width):
        scale = rng.normal(0, 0.5, SHAPE)
        return {"log_scale": scale, "x": rng.normal(0, width * np.exp(scale))}

    def model_of(width):
        with pm.Model() as model:
            pm.Normal("x", 0, width * pm.math.exp(pm.Normal("log_scale", 0, 0.5)))
        return model

    base, draws = trace_of(exact(0.3)), exact(1)
    change_draws(**draws)
    monkeypatch.setattr(new_run, "sample", lambda *_, **__: trace_of(draws))
    answer = rg.what_if(base, model_of(1), model=model_of(0.3), route="sample", random_seed=0)
    return " ".join(map(str, rg.bayes_factor(answer).problems))


@pytest.mark.filterwarnings("ignore::pymc_regen.RegenWarning")
def test_the_wide_tail_at_one_outlying_draw_is_not_missed_mass(monkeypatch):
    def outlier_at_the_first_line(log_scale, x):
        log_scale[1, :4] = 1.9

    assert "no draw is near" not in problems_of(monkeypatch, outlier_at_the_first_line)
    monkeypatch.setattr(new_run, "_OTHER_STARTS", [np.array([0.5])])
    assert "no draw is near" in problems_of(monkeypatch, outlier_at_the_first_line)


@pytest.mark.filterwarnings("ignore::pymc_regen.RegenWarning")
def test_a_tail_that_the_run_left_out_is_warned_of(monkeypatch):
    def without_the_upper_tail(log_scale, x):
        x[x > 1] *= -1

    assert "in x, which no draw is near" in problems_of(monkeypatch, without_the_upper_tail)
