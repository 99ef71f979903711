"""Move a run's draws to a target by a fitted map, and weigh them there."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from itertools import tee
from typing import NamedTuple

import numpy as np
from pymc.logprob.transforms import CircularTransform
from scipy import special
from threadpoolctl import threadpool_limits

from pymc_regen._display import listing
from pymc_regen._estimators.tours import Tours
from pymc_regen._importance.common_space import CommonSpace, blocks, shared_variables
from pymc_regen._model.fast_density import FastDensity, fast_density
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.ratios.term import LogRatio
from pymc_regen._model.support import beyond_support
from pymc_regen._problems import Problem, problem
from pymc_regen._transport.between.draw_map import Destination, DrawMap, fit_map
from pymc_regen._transport.between.frame import Frame, frames
from pymc_regen._transport.between.local import fit_local_map
from pymc_regen._types import Array, Pilot

_FEWEST_DRAWS = 200
_FIT_ROWS, _FIT_ROWS_A_COORDINATE, _MOST_FIT_ROWS = 250, 4, 1500
_WALL_PROBES = 90
_HALVES_LEVEL = 1e-4
_SMALL_VARIABLE = 10


class NotMovableError(ValueError):
    """The message says why, as a clause."""


class Moved(NamedTuple):
    """Points of the target's unconstrained space. The mean weight is the Bayes factor."""

    positions: Array
    log_weights: Array


class _Half(NamedTuple):
    """``rows`` are those of the ``members`` to which maps are fitted, with the base's gradients."""

    members: Array
    rows: Array
    gradients: Array
    frames: Iterator[Frame]


class _Fit(NamedTuple):
    space: CommonSpace
    draw_map: DrawMap


class Mover:
    """One run, ready to be moved to any target.

    The tours are cut into two halves, and each is moved by the map that the other one chose. So no
    draw has a say in its own map, and the weights have the errors of any others.
    """

    def __init__(
        self,
        flat: FlatModel,
        values: Mapping[str, Array],
        tours: Tours,
        rng: np.random.Generator,
        compiled: bool = True,
    ) -> None:
        """All that is needed of the base's density is evaluated now, at its present data.

        That is too little to be worth a compilation, unless the base is ``compiled`` already.
        """
        if tours.draws < _FEWEST_DRAWS:
            raise NotMovableError("the run is too short to fit a map to")
        _check_smooth(flat, "sampled model")
        self.flat, self._values, self._rng = flat, values, rng
        self._positions = flat.unconstrain(values)
        self.density = fast_density(flat, compiled)
        self._logp = self.density.logp(self._positions)
        if not np.isfinite(self._logp).all():
            raise NotMovableError("some draws lie on the very edge of their range")
        if self._has_walls():
            raise NotMovableError("the sampled model rules out part of its unconstrained space")
        early = tours.early
        if min(early.sum(), (~early).sum()) < _FEWEST_DRAWS / 4:
            raise NotMovableError("the run has too few tours to fit a map to")
        count = min(_FIT_ROWS + _FIT_ROWS_A_COORDINATE * flat.layout.size, _MOST_FIT_ROWS)
        self._halves = [self._half(np.flatnonzero(half), count) for half in (early, ~early)]

    def move(self, target: FlatModel, advance: Callable[[int], None] = lambda n: None) -> Moved:
        """Raises `NotMovableError` where no smooth map can be valid."""
        self.check(target)
        return next(self.moves_to(target, fast_density(target), self._rng, advance))

    def moves_to(
        self,
        target: FlatModel,
        density: FastDensity,
        rng: np.random.Generator,
        advance: Callable[[int], None] = lambda n: None,
        margins: Iterable[int] = (0,),
    ) -> Iterator[Moved]:
        """To any density on the unconstrained space of a model that has passed `check`.

        The maps are fitted once, and used with each number of ``margins`` in turn. A margin makes
        the weights a little less even and their tail lighter.
        """
        fits: list[_Fit] = []
        for count in margins:
            size = len(self._logp)
            moved = Moved(np.empty((size, target.layout.size)), np.empty(size))
            # Threads only contend over matrices this small, and would change the rounding.
            with threadpool_limits(1):
                for half, (fitting, other) in enumerate([self._halves, self._halves[::-1]]):
                    if half == len(fits):
                        fits.append(self._fit(fitting, target, density, rng, advance))
                    self._apply(fits[half], count, other.members, rng, moved)
                    advance(1)
            if np.isneginf(moved.log_weights).all():
                raise NotMovableError("the target rules out every moved draw")
            yield moved

    def _apply(
        self, fit: _Fit, margins: int, rows: Array, rng: np.random.Generator, into: Moved
    ) -> None:
        space, positions = fit.space, self._positions[rows]
        points = space.join(positions, rng)
        images, log_jacobian = fit.draw_map.widened(margins)(points)
        with np.errstate(all="ignore"):
            log_weights = space.target_logp(images, positions) + log_jacobian
            log_weights -= space.base_logp(points, self._logp[rows])
        into.positions[rows] = space.target_positions(images, positions)
        into.log_weights[rows] = np.where(log_weights < np.inf, log_weights, -np.inf)

    def local_moves(self, tilt: LogRatio) -> Iterator[Moved]:
        """To the base times a tilt, by moving a few coordinates, with wider and wider margins."""
        if self.flat.layout.discrete.any():
            return
        small = [block for block in blocks(self.flat).values() if len(block) <= _SMALL_VARIABLE]
        likely, maps = np.concatenate([np.empty(0, int), *sorted(small, key=len)]), []
        for half in self._halves:
            some = slice(None, None, max(1, len(half.rows) // _FIT_ROWS))
            x = self._positions[half.rows[some]]
            changes = tilt.add_gradient(x, np.zeros_like(x))
            if (local := fit_local_map(x, half.gradients[some], changes, likely)) is None:
                return
            maps.append(local)
        for margins in (1, 3):
            positions, log_weights = self._positions.copy(), -self._logp
            for local, (rows, *_) in zip(maps, self._halves[::-1], strict=True):
                new, log_jacobian = local(positions[np.ix_(rows, local.places)], margins)
                positions[np.ix_(rows, local.moved)] = new
                log_weights[rows] += log_jacobian
            with np.errstate(invalid="ignore"):
                log_weights += self.density.logp(positions) + tilt.at(positions)
            if not np.isfinite(log_weights).all():
                return
            yield Moved(positions, log_weights)

    def _half(self, members: Array, count: int) -> _Half:
        # A chain that holds a draw repeats it, and repeats would pass for evidence.
        fresh = members[np.diff(self._logp[members], prepend=np.inf) != 0]
        rows = fresh[np.unique(np.linspace(0, len(fresh) - 1, count).astype(int))]
        continuous = ~self.flat.layout.discrete
        gradients = self.density.gradient(self._positions[rows])[:, continuous]
        if len(rows) < _FEWEST_DRAWS / 4 or not np.isfinite(gradients).all():
            raise NotMovableError("the run has too few distinct draws with a finite gradient")
        pilot = Pilot(self._positions[rows][:, continuous], self._logp[rows], gradients)
        rank = np.cumsum(continuous) - 1
        variables = [rank[b] for b in blocks(self.flat).values() if len(b) and continuous[b[0]]]
        # Each frame is fitted once, when some target first needs it.
        (remembered,) = tee(frames(pilot, variables, self._rng.spawn(1)[0]), 1)
        return _Half(members, rows, gradients, remembered)

    def _fit(
        self,
        half: _Half,
        target: FlatModel,
        density: FastDensity,
        rng: np.random.Generator,
        advance: Callable[[int], None],
    ) -> _Fit:
        positions = self._positions[half.rows]
        values = {name: array[half.rows] for name, array in self._values.items()}
        space = CommonSpace(self.flat, target, density, positions, values)
        points = space.join(positions, rng)
        logp = space.base_logp(points, self._logp[half.rows])

        def gradient(images: Array) -> Array:
            advance(0)
            return space.target_gradient(images, positions)

        base = Pilot(points, logp, space.base_gradient(points, half.gradients))
        goal = Destination(lambda images: space.target_logp(images, positions), gradient)
        starts = (DrawMap(frame, space.first_steps()) for frame in copy(half.frames))
        return _Fit(space, fit_map(base, goal, starts, rng))

    def _has_walls(self) -> bool:
        """Whatever a map takes from behind a wall would be missed, as no draw is there."""
        rows = np.linspace(0, len(self._logp) - 1, _WALL_PROBES).astype(int)
        centre, draws = self._positions.mean(axis=0), self._positions[rows]
        stretch = np.resize([1.5, -2.0, 3.0], _WALL_PROBES)[:, None]
        around = np.where(self.flat.layout.discrete, draws, centre + stretch * (draws - centre))
        return not np.isfinite(self.density.logp(around)).all()

    def check(self, target: FlatModel) -> None:
        base, shared = self.flat, shared_variables(self.flat, target)
        _check_smooth(target, "target")
        discrete = [
            rv.name for f in (base, target) for rv in f.model.free_RVs if "float" not in rv.dtype
        ]
        if lone := [name for name in discrete if name not in shared]:
            raise NotMovableError(f"the discrete {listing(lone)} is not the same in both models")
        if discrete and not len(shared) == len(base.free_names) == len(target.free_names):
            raise NotMovableError("the models have discrete variables, and differ in their others")
        wider = beyond_support([base.joint], target.joint, self._values) if discrete else []
        if wider := [name for name in wider if name in discrete]:
            raise NotMovableError(f"the discrete {listing(wider)} has more values in the target")


def map_problems(tours: Tours, log_weights: Array) -> list[Problem]:
    """Both halves estimate the same mean weight. If a map misses part of the target, its half falls
    short, while the other half's even weights can hide that from the tests of a tail."""
    weights, early, parts = np.exp(log_weights - log_weights.max()), tours.leading(0.5), []
    for half in early, ~early:
        sums, lengths = tours.sum(weights)[half], tours.lengths[half]
        mean = sums.sum() / lengths.sum()
        parts.append((mean, np.linalg.norm(sums - mean * lengths) / lengths.sum()))
    (first, first_se), (second, second_se) = parts
    limit = -special.stdtrit(len(tours) / 2 - 1, _HALVES_LEVEL / 2)
    if not abs(first - second) > limit * np.hypot(first_se, second_se) + 1e-6 * first:
        return []
    cause = "The maps of the run's two halves disagree, so one misses part of the target"
    return [problem("maps_disagree", "weights", cause, "use route='sample'")]


def _check_smooth(flat: FlatModel, role: str) -> None:
    if not flat.has_gradient:
        raise NotMovableError(f"the {role} has no gradient")
    if any(isinstance(t, CircularTransform) for t in flat.model.rvs_to_transforms.values()):
        raise NotMovableError("an angle has no unconstrained density")
