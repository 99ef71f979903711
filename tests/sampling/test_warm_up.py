"""How long the compiled engine tunes, and where it can start from."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_regen as rg
from pymc_regen._engine.descent import off_the_cliff
from pymc_regen._model.flat_model import flat_model
from pymc_regen._model.jit import compiled_model

QUIET = {"chains": 2, "cores": 1, "quiet": True, "random_seed": 0}


@pytest.fixture(scope="module")
def compiled_once():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        apart, steepness = pm.Data("apart", 0.0), pm.Data("steepness", 0.0)
        modes = pm.math.logaddexp(-((x[0] - apart) ** 2) / 2, -((x[0] + apart) ** 2) / 2)
        wall = steepness * pm.math.exp(steepness * x[1])
        pm.Potential("density", modes - x[1] ** 2 / 2 - wall)
    return model


@pytest.fixture
def model(compiled_once):
    """A standard normal, until it is given two modes or a wall."""
    pm.set_data({"apart": 0.0, "steepness": 0.0}, model=compiled_once)
    return compiled_once


def tuning_steps(idata):
    return idata.posterior.attrs["tuning_steps"]


def test_a_good_fit_ends_warm_up_and_the_trace_says_when(model):
    idata = rg.sample(100, model=model, discard_tuned_samples=False, **QUIET)
    assert tuning_steps(idata) == idata.warmup_posterior.sizes["draw"] < 400
    assert tuning_steps(rg.extend(idata, 10, model=model, quiet=True)) == tuning_steps(idata)
    again = rg.sample(100, model=model, **QUIET | {"cores": 2})
    np.testing.assert_array_equal(again.posterior["x"], idata.posterior["x"])


@pytest.mark.parametrize("tune", [700, 1000])
def test_a_given_length_is_run_in_full(model, tune):
    idata = rg.sample(10, tune=tune, model=model, discard_tuned_samples=False, **QUIET)
    assert tuning_steps(idata) == idata.warmup_posterior.sizes["draw"] == tune


def test_a_checkpoint_resumes_after_a_short_warm_up(model, tmp_path):
    first, second = (rg.sample(50, model=model, checkpoint=tmp_path, **QUIET) for _ in range(2))
    assert tuning_steps(first) == tuning_steps(second) < 400
    np.testing.assert_array_equal(first.posterior["x"], second.posterior["x"])


def test_several_modes_get_the_whole_warm_up(model):
    pm.set_data({"apart": 15.0}, model=model)
    starts = [{"x": np.array([side, 0.0])} for side in (-15.0, 15.0)]
    assert tuning_steps(rg.sample(10, model=model, initvals=starts, **QUIET)) == 1000


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_that_a_long_warm_up_might_reach_is_found(model, seed):
    pm.set_data({"apart": 4.0}, model=model)
    options = QUIET | {"random_seed": seed, "initvals": {"x": np.array([4.0, 0.0])}}
    row = rg.summary(rg.sample(model=model, **options)).loc["x[0]"]
    assert abs(row["mean"]) < 4 * row["mcse_mean"] < 1


def test_starting_points_still_keep_a_distant_mode_out(model):
    pm.set_data({"apart": 5.5}, model=model)
    idata = rg.sample(model=model, initvals={"x": np.array([5.5, 0.0])}, **QUIET)
    assert tuning_steps(idata) < 1000
    assert (idata.posterior["x"][..., 0] > 0).all()


def test_pilots_that_all_start_on_a_cliff_find_the_posterior(model):
    pm.set_data({"steepness": 20.0}, model=model)
    idata = rg.sample(model=model, initvals={"x": np.array([0.0, 6.0])}, **QUIET)
    grid = np.linspace(-8, 1, 9001)
    exact = np.average(grid, weights=stats.norm.pdf(grid) * np.exp(-20 * np.exp(20 * grid)))
    row = rg.summary(idata).loc["x[1]"]
    assert abs(row["mean"] - exact) < 4 * row["mcse_mean"] < 0.15


def test_only_steep_coordinates_are_brought_down(model):
    pm.set_data({"steepness": 20.0}, model=model)
    target = compiled_model(flat_model(model), check=True).target()
    gentle, steep = np.array([3.0, -1.0]), np.array([3.0, 6.0])
    np.testing.assert_array_equal(off_the_cliff(target, gentle), gentle)
    first, second = off_the_cliff(target, steep)
    assert first == 3
    assert -1 < second < 0.4
