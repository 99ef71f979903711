import logging

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_regen as rg
from tests.sampling.toy import Toy, toy_model

OPTIONS = {"progressbar": False, "random_seed": 1, "cores": 1, "tune": 4}


@pytest.fixture(scope="module")
def model():
    return toy_model()


def toy_draws(model, draws=200, rate=0.5, **options):
    return rg.iid_draws(draws, step=Toy(rate, model=model), model=model, **OPTIONS | options)


def test_the_trace_holds_the_draws_the_weights_and_the_bound(model, caplog):
    with caplog.at_level(logging.INFO, "pymc.regen"):
        trace = toy_draws(model, 500, distance=0.05)
    facts = trace["sample_stats"].attrs
    assert 0.04 < facts["distance"] <= 0.05
    assert facts["confidence"] == 0.9
    assert facts["steps"] > 1.8 * facts["tours"] > 9000
    assert trace["posterior"]["scaled"].sizes == {"chain": 1, "draw": 500, "side": 2}
    assert float(trace["mixture"]["weight"].sum()) == pytest.approx(1)
    assert stats.kstest(np.log(trace["posterior"]["scale"].values[0]), "norm").pvalue > 1e-3
    assert (rg.summary(trace)["tours"] == 500).all()
    first, *_, last = (text for text in caplog.messages if not text.startswith("Compiling"))
    assert "A distance of 0.05 needs" in first
    assert "Making 500 draws in about" in last


def test_draws_do_not_depend_on_the_number_of_workers(model):
    one, two = (toy_draws(model, cores=cores)["posterior"]["x"].values for cores in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_the_cap_widens_the_bound_and_says_so(model):
    with pytest.warns(
        UserWarning, match=r"max_steps allowed a total-variation bound of 0\.\d+ only"
    ):
        trace = toy_draws(model, distance=0.001, max_steps=8000)
    assert trace["sample_stats"].attrs["distance"] > 0.05
    assert trace["sample_stats"].attrs["steps"] < 8000 + 1100


def test_too_few_tours_are_an_error(model):
    with pytest.raises(RuntimeError, match=r"only \d+ tours"):
        toy_draws(model, rate=0.005, max_steps=8000)


@pytest.mark.parametrize(
    "bad", [{"distance": 0}, {"confidence": 1}, {"max_steps": 10}, {"draws": 0}]
)
def test_bad_arguments_are_named(model, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        toy_draws(model, **bad)


def test_starting_points_go_straight_into_pymc(model):
    starts = toy_draws(model, 3, as_initvals=True)
    assert [set(start) for start in starts] == [{"x", "scale"}] * 3
    point = pm.initial_point.make_initial_point_fn(model=model, overrides=starts[1])(0)
    assert point["scale_log__"] == pytest.approx(np.log(starts[1]["scale"]))


@pytest.mark.parametrize(
    "make", [lambda: None, lambda: rg.Atom(pm.Metropolis())], ids=["default", "Atom"]
)
@pytest.mark.slow
def test_any_regenerating_sampler_serves(make):
    with pm.Model():
        pm.Gamma("x", 2.0, 1.0)
        trace = rg.iid_draws(
            200, distance=0.3, max_steps=6000, step=make(), **OPTIONS | {"tune": 100}
        )
    assert stats.kstest(trace["posterior"]["x"].values[0], stats.gamma(2).cdf).pvalue > 1e-3
