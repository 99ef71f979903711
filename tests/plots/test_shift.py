import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_regen as rg
from tests.regression import Regression


@pytest.fixture(scope="module")
def result():
    changes = {"beta": lambda: pm.Normal.dist(pm.Normal("centre", 0, 0.1), 0.15)}
    yield rg.what_if(
        Regression().trace(np.random.default_rng(0)), changes, model=Regression().model()
    )
    plt.close("all")


def test_bars_are_the_shifts_largest_first(result):
    table, axis = rg.shift(result).drop("centre"), rg.plot_shift(result)
    axis.figure.canvas.draw()
    labels = [label.get_text() for label in axis.get_yticklabels()]
    assert labels == list(table["shift_in_sd"].abs().sort_values(ascending=False).index)
    assert [bar.get_width() for bar in axis.patches] == list(table.loc[labels, "shift_in_sd"])
    marked = rg.plot_shift(table.assign(warning=["Doubt.", "", "", ""]))
    assert sum(bool(bar.get_hatch()) for bar in marked.patches) == 1


def test_the_sampled_curve_is_that_of_the_run_before_it_was_moved(result):
    axis, new, _ = rg.plot_reweighted(result, ["contrast", "centre"])
    centres = [
        np.average((edges[1:] + edges[:-1]) / 2, weights=heights)
        for heights, edges, _ in (patch.get_data() for patch in axis.patches[:2])
    ]
    np.testing.assert_allclose(
        centres, rg.shift(result).loc["contrast", ["before", "after"]].tolist(), atol=0.02
    )
    assert [patch.get_label() for patch in new.patches[:1]] == ["reweighted"]
