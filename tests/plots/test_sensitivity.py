import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_regen as rg
from tests import conjugate
from tests.plots.legends import assert_legends_clear
from tests.synthetic import sticky_draws, trace_of


@pytest.fixture(scope="module")
def model():
    return conjugate.normal_means()


@pytest.fixture(scope="module")
def result(model):
    points = [(loc, scale) for loc in (0.0, 1.5) for scale in (0.8, 2.0)]
    skeleton = conjugate.exact_skeleton(np.random.default_rng(0), model, points)
    with pytest.warns(UserWarning, match="out of the skeleton's reach"):
        return rg.sensitivity(
            skeleton, {"scale": [2, 1, 0.5, 0.1], "loc": [0, 0.5, 1]}, route="weights"
        )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_curves_show_the_estimates_and_what_is_out_of_reach(result):
    line = result.sel(loc=0.5).sortby("scale")
    axes = rg.plot_sensitivity(result.sel(loc=0.5), ["theta[b$]", "score"], kind="mean_shift")
    assert [axis.get_title() for axis in axes] == ["theta[b$]", "score"]
    drawn = {curve.get_label(): curve for curve in axes[1].lines}
    np.testing.assert_allclose(drawn["estimate"].get_ydata(), line["mean_shift"][:, 4])
    assert list(drawn["out of reach"].get_xdata()) == list(line["scale"][line["out_of_reach"]])
    band = axes[1].collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == line["mean_shift_band"][~line["out_of_reach"], 4].max()
    assert_legends_clear(axes)


def test_maps_go_on_the_axes_given(result):
    _, given = plt.subplots(1, 2)
    axes = rg.plot_sensitivity(result, ax=given)
    assert list(axes) == list(given)
    assert [axis.get_title() for axis in axes] == ["Bayes factor", "standard error"]
    assert axes[0].collections[0].zmax == result["bayes_factor"].max()


def test_power_scaling_has_a_curve_for_each_side(model):
    scaled = rg.power_scale(conjugate.exact_trace(np.random.default_rng(0)), model=model)
    axes = rg.plot_sensitivity(scaled, "theta", kind="sd_shift")
    assert len(axes) == 4
    assert {"prior", "likelihood"} <= {line.get_label() for line in axes[0].lines}


def test_the_default_after_power_scaling_is_the_most_sensitive():
    """Only the prior of x[17] is scaled, so no other element depends on it."""
    with pm.Model() as model:
        pm.Potential("pull", -(pm.Flat("x", shape=30)[17] ** 2) / 2)
        pm.Potential("rest", -(model["x"][np.arange(30) != 17] ** 2).sum() / 2)
    x, flags = sticky_draws(np.random.default_rng(0), 0.9, shape=(30,))
    trace = trace_of({"one": np.ones(flags.shape), "x": x}, flags)
    sides = {"pull": "prior", "rest": "likelihood"}
    scaled = rg.power_scale(trace, model=model, potentials=sides, alphas=[0.95, 1, 1.05])
    titles = [axis.get_title() for axis in rg.plot_sensitivity(scaled)]
    assert len(titles) == 6
    assert "x[17]" in titles
    assert "one" not in titles


def test_the_default_surfaces_move_most_unless_axes_are_given(result):
    # The shift of a mean is proportional to the distance of its observation from loc.
    few = result.sel(quantity=["theta[<c>]", "theta[a]", "theta[b$]", "theta[δ]"])
    titles = [axis.get_title() for axis in rg.plot_sensitivity(few, kind="mean_shift")[::2]]
    assert [title.split(":")[0] for title in titles] == ["theta[a]", "theta[b$]", "theta[δ]"]
    assert len(rg.plot_sensitivity(few, kind="mean_shift", ax=plt.subplots(4, 2)[1])) == 8


def test_bad_input(result):
    with pytest.raises(ValueError, match="Choose kind from"):
        rg.plot_sensitivity(result, kind="sd_shift")
    with pytest.raises(ValueError, match="one or two hyperparameters"):
        rg.plot_sensitivity(result.sel(loc=[0], scale=1))
    with pytest.raises(TypeError, match="Pass the result"):
        rg.plot_sensitivity(result["bayes_factor"])
