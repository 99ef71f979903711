"""One panel for each scalar, on the user's axes or on a new figure in the current style."""

import math
from collections.abc import Iterator, Sized
from typing import Any

import numpy as np

from pymc_regen._problems import problem, warn
from pymc_regen._summaries.columns import Columns
from pymc_regen._types import Array

_MAX_PANELS = 40  # as ArviZ's plot.max_subplots


def panels(columns: Sized, ax: Any, *, extra: bool, across: int) -> tuple[Array, Array]:
    """Flat axes for the columns, and one ``extra`` if it is wanted and there is room for it."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) < len(columns):
            raise ValueError(
                f"{len(columns)} variables need as many axes, but ax has {len(axes)}. Pass more "
                "axes, or choose fewer variables with var_names and coords."
            )
        return axes[: len(columns)], axes[len(columns) : len(columns) + extra]

    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    if len(columns) > _MAX_PANELS:
        cause = f"Only {_MAX_PANELS} of {len(columns)} variables are plotted"
        warn([problem("many_panels", "plot", cause, "pass var_names")])
    count = min(len(columns), _MAX_PANELS) + extra
    across = min(across, count)
    down = math.ceil(count / across)
    size = (max(6, 12 * across / max(across, 2.5)), 0.6 + 2.6 * down)
    _, grid = plt.subplots(down, across, figsize=size, squeeze=False, layout="constrained")
    for unused in grid.flat[count:]:
        unused.remove()
    return grid.ravel()[: count - extra], grid.ravel()[count - extra : count]


def titled(columns: Columns, axes: Array) -> Iterator[tuple[Any, Array]]:
    """Each of the axes, under its variable's label, with that variable's draws."""
    values = (column for block in columns.blocks() for column in block.T)
    for axis, label, column in zip(axes, columns.labels, values, strict=False):
        axis.set_title(label, parse_math=False)
        yield axis, column
