"""Evaluate the target's density along straight lines through some of its draws.

A line extends to where there are no draws, so it finds mass that no diagnostic of the weights can:
a heavy tail, a far mode, a spike, or a wider support. The density along it, its *profile*, also
serves as a proposal along the line.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize, special

from pymc_regen._transport.modes import behind_a_valley
from pymc_regen._types import Array

_DISTANCES = np.r_[np.arange(1, 9) / 2, np.geomspace(4.7, 100, 13)]  # in standard deviations
_STEPS = np.arange(1, 9)  # of a discrete coordinate
#: In log density: the dip that separates two modes, how far below the line's start a second mode
#: may lie and still count, and how far below it the density is negligible.
_VALLEY, _LOWEST_PEAK, _NEGLIGIBLE = 2.0, 7.0, 25.0
#: The power that fattens a profile's tails, and the shares of the three parts of a proposal.
_FLATTENING, _SHARES = 0.3, np.array([0.5, 0.3, 0.2])
_HEAVY_DEGREES_OF_FREEDOM = 8
_REFINEMENTS = 3
#: Where nodes are tried in a cell on the flank of a mode, as fractions of it from the higher end.
_FLANK_FRACTIONS = 0.5 ** np.arange(1, 41)
#: In log density, how much such a node must differ from that end to be kept.
_LEAST_CHANGE = 0.25
_OPTIMISER_OPTIONS = {"maxfun": 30, "gtol": 0.1}


class UndefinedDensityError(ArithmeticError):
    """The log density is NaN next to points that hold mass, or at one of the ``extra_nodes``."""


class Line(NamedTuple):
    """A line through ``start``, with the target's mass along it.

    The line is parametrised by the coordinate with index ``place``, whose values ``edges`` cut it
    into cells. ``chances`` are the proposal's probabilities of the cells.

    ``unreached`` is each cell's share of the mass if a draw there would have a large weight, and
    otherwise zero. ``bias`` is how far leaving those cells out would move the coordinate's mean, in
    standard deviations, and ``heavy_bias`` is the same if the marginal density has far heavier
    tails than the line. ``peak`` is a separate mode among those cells, if there is one.
    """

    start: Array
    place: int
    direction: Array
    discrete: bool
    edges: Array
    chances: Array
    unreached: Array
    bias: float
    heavy_bias: float
    peak: Array | None = None

    def unvisited(self, draws: Array) -> tuple[float, Array | None]:
        """Return the unreached mass that these draws missed, and a point in it if there is any.

        If no draw is near the ``peak``, that is the mass of all empty cells. Otherwise it is the
        mass beyond the range of the draws.
        """
        own, edges = draws[:, self.place], self.edges
        if self.peak is not None:
            node, reach = np.searchsorted(edges, self.peak[self.place]), 0 if self.discrete else 2
            low, high = edges[np.clip([node - reach, node + reach], 0, len(edges) - 1)]
            if not np.any((low <= own) & (own <= high)):
                return float(self.unreached @ (np.histogram(own, edges)[0] == 0)), self.peak
        mass = self.unreached * ((edges[1:] <= own.min()) | (edges[:-1] > own.max()))
        step = edges[mass.argmax()] - self.start[self.place]
        return float(mass.sum()), self.start + step * self.direction if mass.any() else None

    def alone(self) -> "Line":
        """Return a copy that changes only its own coordinate, and half the time picks any cell.

        That is a proposal for points far from the start, where neither the line's direction nor its
        profile holds.
        """
        direction = (np.arange(len(self.direction)) == self.place).astype(float)
        return self._replace(direction=direction, chances=(self.chances + self.chances.mean()) / 2)

    def propose(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Propose a jump parallel to the line from each point, with its log Hastings correction."""
        cells = np.searchsorted(np.cumsum(self.chances)[:-1], rng.random(len(points)))
        new = rng.uniform(self.edges[cells], self.edges[cells + 1])
        new, old = np.floor(new) if self.discrete else new, points[:, self.place]
        with np.errstate(divide="ignore"):
            log_density = np.log(np.r_[0, self.chances / np.diff(self.edges), 0])
        back = log_density[np.searchsorted(self.edges, old, side="right")]
        return points + np.outer(new - old, self.direction), back - log_density[cells + 1]


class LineSearchTarget(NamedTuple):
    """The target of a line search, as functions of rows of points.

    ``is_large(points, logp)`` says whether a draw at each point would have a large weight.
    """

    logp: Callable[[Array], Array]
    gradient: Callable[[Array], Array] | None
    is_large: Callable[[Array, Array], Array]


def search_lines(
    draws: Array,
    starts: Array,
    extra_nodes: Mapping[int, Array],
    ranges: Array,
    target: LineSearchTarget,
    ceilings: Array | float = np.inf,
) -> list[Line]:
    """Return a `Line` through each of the ``starts`` for each coordinate in ``extra_nodes``.

    ``extra_nodes`` gives further values at which to evaluate each coordinate. ``draws`` approximate
    the target, and set the lines' directions and scales. ``ranges`` has the least and the greatest
    value of each discrete coordinate, and NaN for the others. No line goes above a coordinate's
    entry in ``ceilings``.
    """
    discrete, spread = ~np.isnan(ranges[0]), draws.std(axis=0)
    spread = np.where(discrete, np.maximum(spread, 1), spread)
    places = [j for j in extra_nodes if spread[j] > 0 and ranges[0, j] != ranges[1, j]]
    profiles = [
        _Profile(start, j, direction, _nodes(start[j], spread[j], ranges[:, j], extra_nodes[j]))
        for j, direction in zip(places, _directions(draws, places, discrete), strict=True)
        for start in starts
    ]
    if not profiles:
        return []
    for profile in profiles:
        profile.nodes = profile.nodes[np.all(profile.points(profile.nodes) <= ceilings, axis=1)]
    _evaluate(profiles, [profile.nodes for profile in profiles], target.logp)
    for profile in profiles:
        if not discrete[profile.place]:
            profile.resolve_flanks(target.logp)
    for _ in range(_REFINEMENTS):
        further = {p: new for p in profiles if len(new := p.at_boundaries(discrete[p.place]))}
        if not further:
            break
        _evaluate(list(further), list(further.values()), target.logp)

    wanted = [_heavy_tailed(p.heights) > -_NEGLIGIBLE for p in profiles]
    pairs = list(zip(profiles, wanted, strict=True))
    points = np.vstack([p.points(p.nodes[rows]) for p, rows in pairs])
    flags = target.is_large(points, np.concatenate([p.logp[rows] for p, rows in pairs]))
    lines = []
    for (profile, rows), own in zip(pairs, _split(flags, map(np.sum, wanted)), strict=True):
        large, j = np.zeros(len(rows), bool), profile.place
        large[rows] = own
        profile.check(extra_nodes[j])
        line = _line(profile, large, bool(discrete[j]), spread[j], draws[:, j])
        lines.append(_with_peak(line, profile, large, target, discrete, spread))
    return lines


def by_coordinate(lines: Iterable[Line]) -> dict[int, Array]:
    """The unreached mass and the bias, averaged over each coordinate's lines."""
    found = defaultdict(list)
    for line in lines:
        found[line.place].append((line.unreached.sum(), line.bias))
    return {place: np.mean(pairs, axis=0) for place, pairs in found.items()}


class _Profile:
    """The log density at ``nodes``, which are values of the coordinate ``place`` along a line.

    ``heights`` is that log density relative to its value at the start, with -inf where it is
    undefined.
    """

    def __init__(self, start: Array, place: int, direction: Array, nodes: Array) -> None:
        self.start, self.place, self.direction = start, place, direction
        self.nodes, self.logp = nodes, np.empty(0)

    def points(self, nodes: Array) -> Array:
        points = self.start + np.outer(nodes - self.start[self.place], self.direction)
        points[:, self.place] = nodes  # Rounding must not move a node out of a narrow spike.
        return points

    def add(self, nodes: Array, logp: Array) -> None:
        known = self.nodes[: len(self.logp)]
        self.nodes, order = np.unique(np.r_[known, nodes], return_index=True)
        self.logp = np.r_[self.logp, logp][order]
        self.origin = int(np.searchsorted(self.nodes, self.start[self.place]))
        self.heights = np.where(self.logp < np.inf, self.logp - self.logp[self.origin], -np.inf)

    def at_boundaries(self, discrete: bool) -> Array:
        """Return further nodes within the cells that hold a boundary of the support."""
        low, high = np.sort([self.heights[:-1], self.heights[1:]], axis=0)
        cells = np.flatnonzero(np.isneginf(low) & (high > -_NEGLIGIBLE))
        inner = np.linspace(self.nodes[cells], self.nodes[cells + 1], 9)[1:-1].ravel()
        return np.setdiff1d(np.round(inner), self.nodes) if discrete else inner

    def resolve_flanks(self, logp: Callable[[Array], Array]) -> None:
        """Add nodes where the density falls steeply from a separate mode, such as a spike.

        A wide cell there would all but never propose the mode's tail, whose mass would be missed.
        """
        heights, left = self.heights, np.arange(len(self.heights) - 1)
        rises = heights[1:] > heights[:-1]
        high, low = np.where(rises, left + 1, left), np.where(rises, left, left + 1)
        in_mode = self.apart() & (heights > -_LOWEST_PEAK)
        if not (steep := in_mode[high] & (heights[low] < heights[high] - 2 * _VALLEY)).any():
            return
        high, low = high[steep, None], low[steep, None]
        nodes = self.nodes[high] + (self.nodes[low] - self.nodes[high]) * _FLANK_FRACTIONS
        found = logp(self.points(nodes.ravel())).reshape(nodes.shape)
        useful = np.abs(found - self.logp[high]) > _LEAST_CHANGE
        self.add(nodes[useful], found[useful])

    def apart(self) -> Array:
        """Flag the nodes that may be in another mode: beyond a dip, or far above the start."""
        return self.behind_a_valley() | (self.heights > 2 * _VALLEY)

    def behind_a_valley(self) -> Array:
        """Flag the nodes that a dip in the density separates from the start."""
        sides = self.heights[self.origin :: -1], self.heights[self.origin :]
        left, right = (behind_a_valley(side, _VALLEY) for side in sides)
        return np.r_[left[:0:-1], right]

    def check(self, asked: Array) -> None:
        """Raise if the density is NaN next to a node that holds mass, or at an ``asked`` node."""
        if (undefined := np.isnan(self.logp)).any():
            beside = np.convolve(self.heights > -_NEGLIGIBLE, [1, 1, 1])[1:-1] > 0
            if np.any(undefined & (beside | np.isin(self.nodes, asked))):
                raise UndefinedDensityError


def _evaluate(profiles: list[_Profile], nodes: list[Array], logp: Callable[[Array], Array]) -> None:
    """Add nodes to each profile, with one call of ``logp`` for all of them."""
    pairs = list(zip(profiles, nodes, strict=True))
    found = _split(logp(np.vstack([p.points(own) for p, own in pairs])), map(len, nodes))
    for (profile, own), values in zip(pairs, found, strict=True):
        profile.add(own, values)


def _split(array: Array, sizes: Iterable[int]) -> list[Array]:
    return np.split(array, np.cumsum(list(sizes))[:-1])


def _line(profile: _Profile, large: Array, discrete: bool, spread: float, draws: Array) -> Line:
    """Summarise a profile as a `Line`. ``large`` flags the nodes that have large weights."""
    edges, log_mass, unreached = _cells(profile.nodes, profile.heights, large, discrete)
    mass, widths = special.softmax(log_mass), np.diff(edges)
    # The proposal also has a profile with fatter tails, and the draws' own marginal distribution.
    parts = mass, widths * (mass / widths) ** _FLATTENING, np.histogram(draws, edges)[0] + 1e-3
    chances = _SHARES @ np.array([part / part.sum() for part in parts])
    distance = 1 + np.abs(edges[:-1] - profile.start[profile.place]) / spread
    heavy = special.softmax(
        _cells(profile.nodes, _heavy_tailed(profile.heights), large, discrete)[1]
    )
    biases = (float(own * distance @ unreached) for own in (mass, heavy))
    where = profile.start, profile.place, profile.direction, discrete
    return Line(*where, edges, chances, mass * unreached, next(biases), next(biases))


def _heavy_tailed(heights: Array) -> Array:
    """Turn relative log densities of a normal shape into those of a Student t.

    A line holds scale parameters fixed, and integrating them out gives tails like these.
    """
    dof = _HEAVY_DEGREES_OF_FREEDOM
    return np.maximum(heights, -dof / 2 * np.log1p(2 / dof * np.maximum(-heights, 0)))


def _with_peak(
    line: Line,
    profile: _Profile,
    large: Array,
    target: LineSearchTarget,
    discrete: Array,
    spread: Array,
) -> Line:
    """Return the line with its ``peak`` set, if the profile has a separate mode.

    The candidate is the highest node of large weight that lies beyond a dip, or far above the
    start. It may be low only because the other coordinates do not suit it, so those of a low one
    are optimised.
    """
    heights, j = profile.heights, profile.place
    apart = np.flatnonzero(large & profile.apart())
    if not len(apart):
        return line
    height, [peak] = (
        heights[apart].max(),
        profile.points(profile.nodes[apart[[heights[apart].argmax()]]]),
    )
    free = ~discrete & (np.arange(len(peak)) != j) & (spread > 0)
    if height <= -_LOWEST_PEAK and target.gradient is not None and free.any():
        (peak, top), (_, usual) = (
            _maximise(x, free, spread, target) for x in (peak, profile.start)
        )
        height = top - usual
        distance = abs(peak[j] - profile.start[j]) / spread[j]
        line = line._replace(bias=line.bias + distance * np.exp(min(height, -_LOWEST_PEAK)))
    return line._replace(peak=peak) if height > -_LOWEST_PEAK else line


def _maximise(
    point: Array, free: Array, spread: Array, target: LineSearchTarget
) -> tuple[Array, float]:
    """The best point that a short search of the ``free`` coordinates finds, and its log density."""
    best = [point, -np.inf]

    def loss(steps: Array) -> tuple[float, Array]:
        assert target.gradient is not None
        (x := point.copy())[free] += steps * spread[free]
        [logp], [slopes] = target.logp(x[None]), target.gradient(x[None])
        if not (np.isfinite(logp) and np.isfinite(slopes).all()):
            return 1e100, np.zeros_like(steps)
        best[:] = (x, logp) if logp > best[1] else best
        return -logp, -(slopes * spread)[free]

    optimize.minimize(
        loss, np.zeros(free.sum()), jac=True, method="L-BFGS-B", options=_OPTIMISER_OPTIONS
    )
    return cast(Array, best[0]), cast(float, best[1])


def _nodes(centre: float, spread: float, ends: Array, extra: Array) -> Array:
    """The coordinate's values at which to evaluate a line. ``ends`` is NaN if it is continuous."""
    offsets = spread * _DISTANCES
    if np.isnan(ends[0]):
        return np.unique(
            np.r_[centre, centre - offsets, centre + offsets, extra[np.isfinite(extra)]]
        )
    offsets = np.r_[_STEPS, np.round(offsets)]
    return np.unique(np.clip(np.r_[centre, centre - offsets, centre + offsets, extra], *ends))


def _directions(draws: Array, places: list[int], discrete: Array) -> Array:
    """The lines' directions: the slopes of the continuous coordinates on each chosen one.

    If the draws are normal, the density along such a line is that coordinate's marginal density.
    """
    centred = draws - draws.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0) + 1e-300
    correlations = (centred[:, places] / norms[places]).T @ (centred / norms)
    # The noise of many slopes would add up, and a slope on a discrete coordinate may rest on one
    # draw with a rare value. Such slopes are kept only if they are clearly not zero.
    noisy = discrete[places, None] | (draws.shape[1] > len(draws) / 8)
    correlations[noisy & (np.abs(correlations) < 4 / len(draws) ** 0.5)] = 0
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
    # A cell's level stays near its lower end, so that a cell beside a spike is not overweighted.
    with np.errstate(invalid="ignore"):
        level = np.where(np.isfinite(low), low + np.minimum((high - low) / 2, 1), high - 1)
    unreached = (large[:-1].astype(float) + large[1:]) / 2
    if discrete:
        single = np.diff(nodes) == 1
        level = np.where(single, heights[:-1], level)
        unreached = np.where(single, large[:-1], unreached)
    return nodes, level + np.log(np.diff(nodes)), unreached
