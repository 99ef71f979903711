"""Estimates and their confidence bands as tours accumulate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_regen._compat import Trace
from pymc_regen._plots.panels import panels, titled
from pymc_regen._problems import warn
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._summaries.summary import check_probability
from pymc_regen._summaries.weight_checks import pieces
from pymc_regen._trace.read import read
from pymc_regen._types import Array

_POINTS = 50


def plot_evolution(
    data: Trace,
    var_names: VarNames = None,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    *,
    prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot each estimated mean, with its confidence band, against the number of tours.

    A healthy band narrows steadily round the final estimate. A jump, after which it is wider,
    is a rare tour that the earlier errors knew nothing of.

    Parameters
    ----------
    data, var_names, filter_vars, coords
        As in :func:`summary`.
    prob : float, default 0.95
        The confidence level at each number of tours.
    ax : matplotlib Axes or array of them, optional
        One for each scalar variable.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
    """
    check_probability("prob", prob)
    draws = read(data, coords)
    columns = Columns(draws.posterior, var_names, filter_vars)
    axes, _ = panels(columns, ax, extra=False, across=3)
    warn(run_problems(draws))
    shown = np.column_stack([values for _, values in titled(columns, axes)])

    counts, curves = [], []
    for fraction in np.linspace(0, 1, _POINTS + 1)[1:]:
        weights, kept = draws.weights.earlier(fraction)
        if weights.log_weights is None or np.isfinite(weights.log_weights).any():
            mean = weights.mean(shown[kept])
            counts.append(len(weights.tours))
            curves.append([mean.value, *mean.interval(prob)])
    for axis, (value, lower, upper) in zip(axes, np.transpose(curves), strict=True):
        band = f"{100 * prob:g}% confidence band"
        axis.fill_between(counts, lower, upper, color="C0", alpha=0.25, lw=0, label=band)
        axis.plot(counts, value, "C0", label="estimated mean")
        axis.axhline(value[-1], color="0.4", lw=0.8, ls="--")
        axis.set_xlabel(pieces(draws.tours))
    axes[0].legend(fontsize="small")
    return axes
