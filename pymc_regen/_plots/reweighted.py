"""A reweighted posterior beside the sampled one, and the health of the weights."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_regen._compat import Trace
from pymc_regen._estimators.health import weight_shape
from pymc_regen._estimators.ratio import Weights
from pymc_regen._plots.choice import DEFAULT_PANELS, LARGEST_CHANGE, Scalars
from pymc_regen._plots.panels import GivenAxes, add_legend, count_along_x, panels, set_title
from pymc_regen._problems import warn
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._summaries.weight_checks import pieces
from pymc_regen._trace.read import read
from pymc_regen._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 30
_TAIL = 0.002  # the share of each distribution that may lie beyond the bins, on either side
_RESAMPLE = 5000


def plot_reweighted(
    data: Trace,
    var_names: VarNames = None,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    *,
    ax: GivenAxes = None,
) -> Array:
    """Plot how evenly the weight is spread, and variables before and after reweighting.

    A vertical band is a 95% confidence interval for the mean. Among the weights, a curve that
    rises far above the sampled one means that a few tours decide the result.

    Parameters
    ----------
    data : DataTree or InferenceData
        The result of :func:`reweight`.
    var_names, filter_vars, coords
        As in :func:`summary`. Without ``var_names`` or ``ax``, five scalars are shown: the one in
        each variable whose mean and sd change most, in sampled sds, then the second, and no
        constants.
    ax : matplotlib Axes or array of them, optional
        One for each scalar variable, and one more to show the weights too.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        The variables, and then the weights.
    """
    draws = read(data, coords)
    if not draws.reweighted:
        raise ValueError("This trace has no weights. Pass the result of rg.reweight.")
    scalars = Scalars(draws, Columns(draws.posterior, var_names, filter_vars))
    if var_names is None and ax is None:
        scalars.keep(DEFAULT_PANELS - 1, LARGEST_CHANGE)
    axes, extra = panels(len(scalars), ax, extra=True, across=3, caption=scalars.caption)
    problems = run_problems(draws)
    warn(problems)
    sides = {"sampled": Weights(draws.tours), "reweighted": draws.weights}
    typical = [_resample(weights) for weights in sides.values()]

    for place, axis in enumerate(axes):
        label, values = scalars[place]
        edges = _bin_edges(values, typical)
        for number, (side, weights) in enumerate(sides.items()):
            mass, _ = np.histogram(values, edges, weights=weights.normalised)
            axis.stairs(mass / np.diff(edges), edges, color=f"C{number}", lw=1.5, label=side)
        height = 1.0 if place else add_legend(axis)
        for number, weights in enumerate(sides.values()):
            lower, upper = np.concatenate(weights.mean(values).interval())
            if np.isfinite([lower, upper]).all():
                axis.axvspan(lower, upper, ymax=height, color=f"C{number}", alpha=0.4)
        if np.all(edges % 1 == 0.5):
            count_along_x(axis, "")
        axis.set_yticks([])
        set_title(axis, label)
    for axis in extra:
        _plot_shares(axis, sides, trusted=not problems)
    return np.concatenate([axes, extra])


def _resample(weights: Weights) -> Array:
    """The places of a few draws that stand for all, which spares sorting a long run."""
    return np.searchsorted(np.cumsum(weights.normalised), (np.arange(_RESAMPLE) + 0.5) / _RESAMPLE)


def _bin_edges(values: Array, typical: list[Array]) -> Array:
    """Bins over the bulk of both distributions; whole numbers get whole bins."""
    finite = np.isfinite(values)
    filled = np.where(finite, values, values[np.argmax(finite)] if finite.any() else 0)
    limits = np.quantile(filled[typical], [_TAIL, 1 - _TAIL], axis=1)
    low, high = np.min(limits), np.max(limits)
    if high - low < 1e9 and np.all(filled % 1 == 0):
        width = max(1, np.ceil((high - low) / _BINS))
        return np.arange(np.floor(low), np.ceil(high) + width + 0.5, width) - 0.5
    return np.histogram_bin_edges(filled, _BINS, (low, high))


def _plot_shares(axis: "Axes", sides: Mapping[str, Weights], trusted: bool) -> None:
    for number, (label, weights) in enumerate(sides.items()):
        held = np.concatenate([[0], np.cumsum(np.sort(weights.shares)[::-1])])
        axis.plot(np.arange(len(held)), held, f"C{number}", label=label)
    weights, unit = sides["reweighted"], pieces(sides["reweighted"].tours)
    count_along_x(axis, f"{unit}, heaviest first")
    axis.set(ylabel="share of weight", title="weights")
    lines = [
        f"{weights.effective_tours:,.0f} effective {unit}",
        f"Pareto k = {weight_shape(weights):.2f}",
        "no warning" if trusted else "NOT TO BE TRUSTED",
    ]
    # Both curves lie above the diagonal, so this corner is free.
    style = {} if trusted else {"color": "C3"}
    axis.text(
        0.97, 0.05, "\n".join(lines), style, ha="right", va="bottom", transform=axis.transAxes
    )
