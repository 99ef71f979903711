import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_regen as rg
from tests.validation import Levels, Leverage

pytestmark = pytest.mark.filterwarnings("error::pymc_regen.RegenWarning")


@pytest.fixture(scope="module")
def table():
    case = Leverage()
    return rg.influence(case.trace(np.random.default_rng(1)), "beta", model=case.model(), cores=1)


def test_shifts_are_exact_where_the_linear_approximation_is_not(table):
    case, rows = Leverage(), np.arange(40)
    trace = case.trace(np.random.default_rng(1))
    exact = np.array(
        [case.posterior(np.delete(rows, i))[0] - case.posterior(rows)[0] for i in rows]
    )
    shift, error = (table[name].to_numpy().reshape(40, 3) for name in ("shift", "mcse_shift"))
    assert (abs(shift - exact) < 4.5 * error).all()
    assert np.median(error / abs(exact)) < 0.1
    assert table.loc[("y[0]", "beta[1]"), "route"] == "move"
    assert not table["warning"].any()

    beta, variance = (
        trace.posterior[name].values.reshape(4000, -1) for name in ("beta", "variance")
    )
    term = -((case.y[0] - beta @ case.x[0]) ** 2 / variance[:, 0] + np.log(variance[:, 0])) / 2
    assert abs(-np.cov(beta[:, 1], term)[0, 1] - exact[0, 1]) > 20 * error[0, 1]


@pytest.mark.slow
def test_groups_and_deterministics():
    levels = Levels.simulated()
    trace = levels.trace(np.random.default_rng(2))
    table = rg.influence(trace, ["slope", "level"], by="site", model=levels.model(), cores=1)
    everything = levels.slope(np.arange(len(levels.y)))
    exact = [levels.slope(np.flatnonzero(levels.group != g)) - everything for g in range(12)]
    slope = table.xs("slope", level="quantity")
    assert (abs(slope["shift"] - exact) < 4 * slope["mcse_shift"]).all()
    own = table.xs("level[<a>]", level="quantity")["shift_in_sd"]
    assert own.abs().idxmax() == "site[<a>]"
    assert len(rg.plot_influence(table)) == 6
    plt.close("all")


def test_the_plot_names_the_largest_shift(table):
    assert len(rg.plot_influence(table)) == 3
    (axis,) = rg.plot_influence(table.query("quantity == 'beta[1]'"), ax=plt.subplots()[1])
    slope = table.xs("beta[1]", level="quantity")["shift_in_sd"]
    assert axis.texts[0].get_text() == slope.abs().idxmax()
    assert np.array_equal(axis.lines[1].get_ydata(), slope)
    axis.figure.canvas.draw()
    plt.close("all")
    with pytest.raises(TypeError, match="both levels"):
        rg.plot_influence(slope.to_frame())
