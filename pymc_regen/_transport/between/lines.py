"""The target's density along straight lines through one of its draws.

A line reaches where no draw is, so it shows mass that no test of the weights can: a heavy tail, a
far mode, a spike, or a wider support. Its profile also serves as a proposal along the line.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_regen._transport.modes import behind_a_valley
from pymc_regen._types import Array

_DISTANCES = np.r_[np.arange(1, 9) / 2, np.geomspace(4.7, 100, 13)]  # in standard deviations
_STEPS = np.arange(1, 9)  # of a discrete coordinate
#: In log density: the depth of a valley, how low a peak behind it may be, and what is negligible.
_VALLEY, _LOWEST_PEAK, _NEGLIGIBLE = 2.0, 7.0, 25.0
#: Part of each proposal is from the profile raised to this power, which fattens its tails.
_FLATTENING, _FLATTENED_SHARE = 0.3, 0.3


class UndefinedDensityError(ArithmeticError):
    """The density is NaN right beside points that hold mass, or at a node that was asked for."""


class Line(NamedTuple):
    """A line along which the coordinate ``place`` is cut into cells by ``edges``.

    ``unreached`` is the share of the line's mass in which a draw would have a large weight, and
    ``bias`` is how far leaving that out would move the coordinate's mean, in standard deviations.
    ``peak`` is a separate mode in that part, if there is one.
    """

    place: int
    direction: Array
    discrete: bool
    edges: Array
    chances: Array
    unreached: float
    bias: float
    peak: Array | None

    def has_unvisited_peak(self, draws: Array) -> bool:
        """Whether there is a peak, and no draw within two cells of it."""
        if self.peak is None:
            return False
        node, reach = np.searchsorted(self.edges, self.peak[self.place]), 2 * (not self.discrete)
        low, high = self.edges[np.clip([node - reach, node + reach], 0, len(self.edges) - 1)]
        return not np.any((low <= draws[:, self.place]) & (draws[:, self.place] <= high))

    def propose(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each point moved parallel to the line, and the log ratio of the proposal's densities."""
        cells = np.searchsorted(np.cumsum(self.chances)[:-1], rng.random(len(points)))
        new = rng.uniform(self.edges[cells], self.edges[cells + 1])
        new, old = np.floor(new) if self.discrete else new, points[:, self.place]
        with np.errstate(divide="ignore"):
            log_density = np.log(np.r_[0, self.chances / np.diff(self.edges), 0])
        back = log_density[np.searchsorted(self.edges, old, side="right")]
        return points + np.outer(new - old, self.direction), back - log_density[cells + 1]


def search_lines(
    draws: Array,
    start: Array,
    extra_nodes: Mapping[int, Array],
    ranges: Array,
    logp: Callable[[Array], Array],
    log_weight: Callable[[Array, Array], Array],
    largest_weight: float,
) -> list[Line]:
    """A line through ``start`` for each coordinate in ``extra_nodes``.

    ``draws`` stand for the target. ``ranges`` has the least and the greatest value of each discrete
    coordinate, and NaN for the others. ``log_weight`` takes points and their ``logp``. A weight is
    large from ``largest_weight`` times that of the start.
    """
    discrete, spread = ~np.isnan(ranges[0]), draws.std(axis=0)
    spread = np.where(discrete, np.maximum(spread, 1), spread)
    places = [place for place in extra_nodes if spread[place] > 0]
    nodes = [_nodes(start[j], spread[j], ranges[:, j], extra_nodes[j]) for j in places]
    directions = _directions(draws, places, discrete)
    lines = zip(places, nodes, directions, strict=True)
    points = np.vstack([start, *(_along(start, *line) for line in lines)])
    heights, excess = logp(points), np.zeros(len(points))
    with np.errstate(invalid="ignore"):
        relevant = np.r_[True, heights[1:] > heights[0] - _NEGLIGIBLE]
        excess[relevant] = log_weight(points[relevant], heights[relevant])
        large, heights = ~(excess <= excess[0] + np.log(largest_weight)), heights - heights[0]
    large &= relevant

    found, end = [], 1
    for j, t, direction in zip(places, nodes, directions, strict=True):
        rows, end = slice(end, end + len(t)), end + len(t)
        undefined, beside = np.isnan(heights[rows]), np.convolve(relevant[rows], [1, 1, 1])[1:-1]
        if np.any(undefined & ((beside > 0) | np.isin(t, extra_nodes[j]))):
            raise UndefinedDensityError
        own = np.where(heights[rows] < np.inf, heights[rows], -np.inf)
        if len(t) < 2:
            continue
        edges, log_mass, unreached = _cells(t, own, large[rows], discrete[j])
        mass = special.softmax(log_mass)
        flattened = np.diff(edges) * (mass / np.diff(edges)) ** _FLATTENING
        chances = (1 - _FLATTENED_SHARE) * mass + _FLATTENED_SHARE * flattened / flattened.sum()
        distance = 1 + np.abs(edges[:-1] - start[j]) / spread[j]
        top = _peak(own, large[rows], int(np.searchsorted(t, start[j])))
        peak = None if top is None else points[rows][top]
        shares = float(mass @ unreached), float(mass * distance @ unreached)
        found.append(Line(j, direction, bool(discrete[j]), edges, chances, *shares, peak))
    return found


def _along(start: Array, place: int, nodes: Array, direction: Array) -> Array:
    points = start + np.outer(nodes - start[place], direction)
    points[:, place] = nodes  # Rounding must not move a node out of a narrow spike.
    return points


def _nodes(centre: float, spread: float, ends: Array, extra: Array) -> Array:
    offsets = spread * _DISTANCES
    if np.isnan(ends[0]):
        return np.unique(
            np.r_[centre, centre - offsets, centre + offsets, extra[np.isfinite(extra)]]
        )
    offsets = np.r_[_STEPS, np.round(offsets)]
    return np.unique(np.clip(np.r_[centre, centre - offsets, centre + offsets, extra], *ends))


def _directions(draws: Array, places: list[int], discrete: Array) -> Array:
    """The regression of the continuous coordinates on each chosen one.

    If the draws are normal, the density along such a line is that coordinate's marginal density.
    """
    centred = draws - draws.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0) + 1e-300
    correlations = (centred[:, places] / norms[places]).T @ (centred / norms)
    if draws.shape[1] > len(draws) / 8:  # The noise of so many slopes would add up.
        correlations[np.abs(correlations) < 4 / len(draws) ** 0.5] = 0
    directions = np.where(discrete, 0, correlations * norms) / norms[places, None]
    directions[np.arange(len(places)), places] = 1
    return directions


def _cells(
    nodes: Array, heights: Array, large: Array, discrete: bool
) -> tuple[Array, Array, Array]:
    """The edges of the cells between nodes, their log masses, and their shares of large weights."""
    if discrete:
        nodes, heights, large = np.r_[nodes, nodes[-1] + 1], np.r_[heights, 0], np.r_[large, False]
    low, high = np.sort([heights[:-1], heights[1:]], axis=0)
    # A cell's height stays near its lower end, lest the cell beside a spike pass for part of it.
    with np.errstate(invalid="ignore"):
        level = np.where(np.isfinite(low), low + np.minimum((high - low) / 2, 1), high - 1)
    unreached = (1.0 * large[:-1] + large[1:]) / 2
    if discrete:
        single = np.diff(nodes) == 1
        level = np.where(single, heights[:-1], level)
        unreached = np.where(single, large[:-1], unreached)
    return nodes, level + np.log(np.diff(nodes)), unreached


def _peak(heights: Array, large: Array, start: int) -> int | None:
    """The highest node of large weight that lies behind a valley, or far above the start."""
    left, right = (behind_a_valley(side, _VALLEY) for side in (heights[start::-1], heights[start:]))
    apart = np.r_[left[:0:-1], right] & (heights > -_LOWEST_PEAK) | (heights > 2 * _VALLEY)
    candidates = np.flatnonzero(apart & large)
    return int(candidates[heights[candidates].argmax()]) if len(candidates) else None
