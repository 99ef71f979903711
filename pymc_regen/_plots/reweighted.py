"""A reweighted posterior beside the sampled one, and the health of the weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_regen._compat import Trace
from pymc_regen._estimators.functionals import quantile_values
from pymc_regen._estimators.health import weight_shape
from pymc_regen._estimators.ratio import Weights
from pymc_regen._plots.panels import panels, titled
from pymc_regen._problems import warn
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._summaries.weight_checks import pieces
from pymc_regen._trace.read import read
from pymc_regen._types import Array

_BINS = 30


def plot_reweighted(
    data: Trace,
    var_names: VarNames = None,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    *,
    ax: Any = None,
) -> Array:
    """Plot each variable before and after reweighting, and how evenly the weight is spread.

    A vertical band is a 95% confidence interval for the mean. In the last panel, a curve that
    rises far above the sampled one means that a few tours decide the result.

    Parameters
    ----------
    data : DataTree or InferenceData
        The result of :func:`reweight`.
    var_names, filter_vars, coords
        As in :func:`summary`.
    ax : matplotlib Axes or array of them, optional
        One for each scalar variable, and one more to show the weights too.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
    """
    draws = read(data, coords)
    if not draws.reweighted:
        raise ValueError("This trace has no weights. Pass the result of rg.reweight.")
    columns = Columns(draws.posterior, var_names, filter_vars)
    axes, extra = panels(columns, ax, extra=True, across=3)
    problems = run_problems(draws)
    warn(problems)
    sides = {"sampled": Weights(draws.tours), "reweighted": draws.weights}

    for axis, values in titled(columns, axes):
        edges = _bin_edges(values, list(sides.values()))
        for number, (label, weights) in enumerate(sides.items()):
            mass, _ = np.histogram(values, edges, weights=weights.normalised)
            axis.stairs(mass / np.diff(edges), edges, color=f"C{number}", lw=1.5, label=label)
            limits = np.concatenate(weights.mean(values).interval())
            if np.isfinite(limits).all():
                axis.axvspan(*limits, color=f"C{number}", alpha=0.4)
        axis.set_yticks([])
    axes[0].legend(fontsize="small")
    for axis in extra:
        _plot_shares(axis, sides, trusted=not problems)
    return np.concatenate([axes, extra])


def _bin_edges(values: Array, sides: list[Weights]) -> Array:
    """Bins over the bulk of both distributions; whole numbers get whole bins."""
    finite = np.isfinite(values)
    filled = np.where(finite, values, np.median(values[finite]) if finite.any() else 0)
    limits = [quantile_values(weights, filled[:, None], [0.002, 0.998]) for weights in sides]
    low, high = np.min(limits), np.max(limits)
    if high - low < 1e9 and np.all(filled % 1 == 0):
        width = max(1, np.ceil((high - low) / _BINS))
        return np.arange(np.floor(low), np.ceil(high) + width + 0.5, width) - 0.5
    return np.histogram_bin_edges(filled, _BINS, (low, high))


def _plot_shares(axis: Any, sides: Mapping[str, Weights], trusted: bool) -> None:
    for number, (label, weights) in enumerate(sides.items()):
        held = np.concatenate([[0], np.cumsum(np.sort(weights.shares)[::-1])])
        axis.plot(np.arange(len(held)), held, f"C{number}", label=label)
    weights, unit = sides["reweighted"], pieces(sides["reweighted"].tours)
    axis.set(xlabel=f"{unit}, heaviest first", ylabel="share of weight", title="weights")
    lines = [
        f"{weights.effective_tours:,.0f} effective {unit}",
        f"Pareto k = {weight_shape(weights):.2f}",
        "no warning" if trusted else "NOT TO BE TRUSTED",
    ]
    axis.text(0.97, 0.05, "\n".join(lines), ha="right", va="bottom", transform=axis.transAxes)
