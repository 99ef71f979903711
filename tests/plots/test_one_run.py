import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_regen as rg
from tests.synthetic import sticky_draws, trace_of

X, FLAGS = sticky_draws(np.random.default_rng(0), chains=2, draws=400)
NAME = r"$\nonsense{$ <b>"
TRACE = trace_of({"x": X, NAME: (X > 0).astype(int)}, FLAGS)
RESULT = rg.reweight(TRACE, X / 2)
PLOTS = [rg.plot_tours, rg.plot_evolution, rg.plot_reweighted]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("plot", PLOTS)
def test_names_are_drawn_as_text(plot):
    axes = plot(RESULT)
    axes[0].figure.canvas.draw()
    assert [axis.get_title() for axis in axes[:2]] == ["x", NAME]


@pytest.mark.parametrize("plot", PLOTS)
def test_the_user_s_axes_are_used(plot):
    _, axis = plt.subplots()
    assert list(plot(RESULT, "x", ax=axis)) == [axis]
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="2 variables need as many axes"):
        plot(RESULT, ax=axis)


def test_tours_are_marked_where_they_start():
    trace_axis, lengths_axis = rg.plot_tours(TRACE, "x")
    ticks = [segment[0, 0] for segment in trace_axis.collections[1].get_segments()]
    assert_allclose(ticks, np.flatnonzero(FLAGS[1]))
    assert lengths_axis.lines[-1].get_ydata()[0] == FLAGS.sum()


def test_evolution_ends_at_the_summary():
    (axis,) = rg.plot_evolution(RESULT, "x")
    row = rg.summary(RESULT).loc["x"]
    assert_allclose(axis.lines[0].get_xydata()[-1], [row["tours"], row["mean"]])
    band = axis.collections[0].get_paths()[-1].vertices
    last = band[band[:, 0] == row["tours"], 1]
    assert_allclose([last.min(), last.max()], [row["mean_lb"], row["mean_ub"]])


def test_the_reweighted_histogram_is_weighted():
    axis, weights_axis = rg.plot_reweighted(RESULT, "x")
    density, edges, _ = next(p for p in axis.patches if p.get_label() == "reweighted").get_data()
    mean = density @ (np.diff(edges**2) / 2)
    assert mean == pytest.approx(rg.summary(RESULT).loc["x", "mean"], abs=0.03)
    assert "Pareto k" in weights_axis.texts[0].get_text()


def test_plots_say_what_a_trace_lacks():
    with pytest.raises(ValueError, match="no tours"):
        rg.plot_tours(trace_of({"x": X}))
    with pytest.raises(ValueError, match="no weights"):
        rg.plot_reweighted(TRACE)


def test_arviz_plots_a_reweighted_result():
    az.plot_forest(RESULT, var_names=["x"])
    assert plt.gcf().axes
