import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_regen as rg
from tests import conjugate


@pytest.fixture(scope="module")
def model():
    return conjugate.normal_means()


@pytest.fixture(scope="module")
def result(model):
    points = [(loc, scale) for loc in (0.0, 1.5) for scale in (0.8, 2.0)]
    skeleton = conjugate.exact_skeleton(np.random.default_rng(0), model, points)
    with pytest.warns(UserWarning, match="out of the skeleton's reach"):
        return rg.sensitivity(skeleton, {"scale": [2, 1, 0.5, 0.1], "loc": [0, 0.5, 1]})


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
    axes[0].figure.canvas.draw()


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


def test_bad_input(result):
    with pytest.raises(ValueError, match="Choose kind from"):
        rg.plot_sensitivity(result, kind="sd_shift")
    with pytest.raises(ValueError, match="one or two hyperparameters"):
        rg.plot_sensitivity(result.sel(loc=[0], scale=1))
    with pytest.raises(TypeError, match="Pass the result"):
        rg.plot_sensitivity(result["bayes_factor"])
