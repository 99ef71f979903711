"""Traces with their regenerations, and the distribution of tour lengths."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_regen._compat import Trace
from pymc_regen._estimators.tours import Tours
from pymc_regen._plots.panels import panels, titled
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._trace.format import REGENERATION
from pymc_regen._trace.read import read
from pymc_regen._types import Array

_RUG_HEIGHT = 0.18  # of the axes


def plot_tours(
    data: Trace,
    var_names: VarNames = None,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    *,
    ax: Any = None,
) -> Array:
    """Plot each variable's trace above its regenerations, and the lengths of the tours.

    A tick marks each regeneration, in a row for each chain, so a gap is a long tour. The longest
    tour is drawn in black: it shows where the chain goes when it cannot regenerate.

    Parameters
    ----------
    data, var_names, filter_vars, coords
        As in :func:`summary`. Zoom in with ``coords={"draw": slice(0, 100)}``.
    ax : matplotlib Axes or array of them, optional
        One for each scalar variable, and one more to show the tour lengths too.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
    """
    draws = read(data, coords)
    if (flags := draws.stat(REGENERATION)) is None:
        raise ValueError("This trace has no tours. Sample with rg.sample or the step rg.Atom.")
    columns = Columns(draws.posterior, var_names, filter_vars)
    axes, extra = panels(columns, ax, extra=True, across=2)
    tours, (chains, length) = draws.tours, draws.shape
    index = draws.posterior["draw"].values
    if np.any(index[1:] <= index[:-1]):  # Runs joined end to end repeat their numbers.
        index = np.arange(length)
    longest = np.arange(*tours.edges[np.argmax(tours.lengths) :][:2])

    for axis, values in titled(columns, axes):
        axis.plot(index[longest % length], values[longest], "k", lw=1.2, zorder=3)
        for chain, starts in enumerate(flags.reshape(chains, length).astype(bool)):
            colour = f"C{chain}"
            axis.plot(index, values.reshape(chains, length)[chain], colour, lw=0.6, alpha=0.6)
            bottom, top = _RUG_HEIGHT / chains * (chain + np.array([0.1, 0.9]))
            transform = axis.get_xaxis_transform()
            axis.vlines(index[starts], bottom, top, colour, lw=0.6, transform=transform)
        low, high = axis.get_ylim()
        axis.set_ylim(low - (high - low) * _RUG_HEIGHT / (1 - _RUG_HEIGHT), high)
        axis.set_xlabel("draw")
    for axis in extra:
        _plot_lengths(axis, tours)
    return np.concatenate([axes, extra])


def _plot_lengths(axis: Any, tours: Tours) -> None:
    """On these scales geometric lengths fall on a line, and a heavy tail bends above it."""
    lengths, counts = np.unique(tours.lengths, return_counts=True)
    at_least = np.cumsum(counts[::-1])[::-1]
    grid = np.linspace(1, lengths[-1], 200)
    geometric = len(tours) * (1 - len(tours) / tours.draws) ** (grid - 1)
    axis.plot(grid[geometric > 0.5], geometric[geometric > 0.5], "0.5", ls="--", label="geometric")
    axis.plot(lengths, at_least, "C0o", ms=4, label="observed")
    axis.set(yscale="log", xlabel="tour length", ylabel="tours this long\nor longer")
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set_title(f"{len(tours):,} tours")
    axis.legend(loc="upper right", fontsize="small")
