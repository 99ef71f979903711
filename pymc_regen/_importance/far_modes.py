"""A search for modes of a target that no draw is near, and no weight can therefore reveal."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pymc_regen._importance.common_space import blocks, shared_variables
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._transport.modes import behind_a_valley
from pymc_regen._types import Array

_DISTANCES = np.geomspace(3, 80, 15)  # in standard deviations
_MOST_LINES, _MOST_AXES = 30, 8
#: In log density: the depth of a valley, how low a peak behind it may be, and how much lower the
#: sampled model must be there for the peak to be news.
_VALLEY, _LOWEST_PEAK, _NEWS = 2.0, 7.0, 4.0


def far_modes(
    base: FlatModel,
    base_values: Mapping[str, Array],
    target: FlatModel,
    density: Callable[[Array], Array],
    positions: Array,
) -> dict[str, Array]:
    """Unconstrained points of the target behind a valley, by the variable that leads there.

    ``density`` is its log density, and ``positions`` are some of its draws. The search runs along
    straight lines from one of them: the axes of small variables, and the mirror image of each
    variable. A mode that the base has too, as when labels can switch, is no part of the change and
    is left out.
    """
    start = positions[len(positions) // 2]
    lines = list(_lines(target, start, positions.std(axis=0)))[:_MOST_LINES]
    if not lines:
        return {}
    points = np.concatenate([start[None], *(line for _, line in lines)])
    try:
        logp = density(points)
    except (IndexError, ValueError):
        return {}
    found = {}
    for (name, line), heights in zip(lines, np.split(logp[1:] - logp[0], len(lines)), strict=True):
        behind = behind_a_valley(np.r_[0, heights], _VALLEY)[1:]
        peaks = np.flatnonzero(behind & (heights > -_LOWEST_PEAK))
        if len(peaks):
            peak = peaks[heights[peaks].argmax()]
            if heights[peak] - _base_height(base, base_values, target, start, line[peak]) > _NEWS:
                found[name] = line[peak]
    return found


def _lines(target: FlatModel, start: Array, spread: Array) -> Iterator[tuple[str, Array]]:
    by_size = sorted(blocks(target).items(), key=lambda item: len(item[1]))
    continuous = [(n, b) for n, b in by_size if len(b) and not target.layout.discrete[b[0]]]
    for name, block in continuous:
        for place in block if len(block) <= _MOST_AXES else ():
            for sign in (-1, 1):
                line = np.tile(start, (len(_DISTANCES), 1))
                line[:, place] += sign * spread[place] * _DISTANCES
                yield name, line
        line = np.tile(start, (len(_DISTANCES), 1))
        line[:, block] *= np.linspace(1, -1, len(_DISTANCES) + 1)[1:, None]
        yield name, line


def _base_height(
    base: FlatModel, values: Mapping[str, Array], target: FlatModel, start: Array, peak: Array
) -> float:
    """The base's log density at the peak, over that at the start."""
    pair = {name: array[[0, 0]] for name, array in values.items()}
    pair |= target.constrain(np.array([start, peak]), shared_variables(base, target))
    at_start, at_peak = base.joint.logp(pair)
    return float(at_peak - at_start) if np.isfinite(at_start) else -np.inf
