"""The route "sample": a new run of the target, for when the base's draws cannot be reused."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from pymc.exceptions import SamplingError

from pymc_regen._answering.policy import Policy
from pymc_regen._answering.search import funnel_problem, lines_through, missed_necks, mode_problem
from pymc_regen._compat import Trace
from pymc_regen._importance.common_space import shared_variables
from pymc_regen._importance.runs import Run
from pymc_regen._importance.target import Target
from pymc_regen._importance.values import some_columns
from pymc_regen._importance.weighted import WeightedDraws
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.ranges import coordinate_ranges
from pymc_regen._sampling.extend import extend
from pymc_regen._sampling.reporting import quietly
from pymc_regen._sampling.sample import sample
from pymc_regen._transport.between.lines import Line
from pymc_regen._types import Array

_log = logging.getLogger("pymc.regen")

TargetMcse: TypeAlias = float | Mapping[str, float] | None

#: The number of pilots that start at existing draws, and the shorter tuning that this allows.
STARTS, _WARM_TUNE = 3, 600
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000  # in each chain of a new run
_CAREFUL_TUNE, _CAREFUL_ACCEPT = 2000, 0.95
#: How often a new run may be doubled in length.
_DOUBLINGS = 3
#: The factors by which starting points are moved from their mean if the target rules them out.
_STRETCHES = np.outer(2.0 ** np.arange(1, 8), [1, -1]).ravel()
#: Each row places the lines of one further search, as fractions of the run's length.
_OTHER_STARTS = np.array([[0.2, 0.6, 0.8], [0.7, 0.3, 0.4]])
_TOO_SHORT = ("few_tours", "uneven_tours")


@dataclass(frozen=True)
class NewRuns:
    """Makes runs of a target that are as long as the ``base`` run, and longer if need be."""

    base: Run
    policy: Policy
    rng: np.random.Generator
    target_mcse: TargetMcse
    show: bool
    cores: int

    def of(self, target: Target, starts: Array | None) -> WeightedDraws:
        """Sample the target from the ``starts``, and again if a mode search finds missed mass."""
        _log.info("Compiling and sampling the target...")
        model, flat, whole = target.model, target.flat, target.as_whole_model()
        starts = _valid_starts(model, starts, flat, self.base)
        for _ in range(2):
            found = self._sampled_with_retry(model, starts)
            draws = model.unconstrain(found.values)
            with np.errstate(all="ignore"):
                lines = lines_through(found, self.base, whole, self.policy, self.rng)
                missed = self._confirmed_misses(lines, found, whole, draws)
                necks = missed_necks(found, whole, self.policy)
            peaks = {}
            for line in lines:
                point = line.unvisited(draws)[1]
                if point is not None and (point is line.peak or missed.get(line.place) is line):
                    peaks[line.place] = point
            # A mode in which a pilot started has been accounted for, and may rightly have no draw.
            has_every_mode = not missed and (not peaks or len(starts) > STARTS)
            if has_every_mode and not necks:
                return found
            usual = draws[:: len(draws) // STARTS + 1]
            starts = np.array([*usual, *peaks.values(), *necks.values()])
            starts = starts[np.isfinite(model.logp_batch(starts))]
        if has_every_mode:
            remedy = "write the effects as the scale times standard noise (non-centred)"
            return replace(found, found=[funnel_problem(list(necks), remedy)])
        unreached = list(missed.values()) or [line for line in lines if line.place in peaks]
        remedy = "use route='move', or sample the changed model with initvals in each mode"
        return replace(found, found=[mode_problem(model, unreached, remedy)])

    def _confirmed_misses(
        self, lines: list[Line], found: WeightedDraws, target: Target, draws: Array
    ) -> dict[int, Line]:
        """For each coordinate, one of the ``lines`` with too much mass where there are no draws.

        A line's density is conditional on the draw that it passes through, so its tail can be far
        heavier than the marginal one by chance. Lines through other draws must confirm such a tail.
        """

        def with_missed_mass(lines: list[Line]) -> dict[int, Line]:
            limit = self.policy.missed_draws / len(draws)
            return {line.place: line for line in lines if line.unvisited(draws)[0] > limit}

        missed = with_missed_mass(lines)
        unconfirmed = missed.keys() - {line.place for line in lines if line.peak is not None}
        for quantiles in _OTHER_STARTS:
            if unconfirmed:
                others = lines_through(
                    found, self.base, target, self.policy, self.rng, quantiles=quantiles
                )
                unconfirmed -= with_missed_mass(others).keys()
        return {place: line for place, line in missed.items() if place not in unconfirmed}

    def _sampled_with_retry(self, model: FlatModel, starts: Array) -> WeightedDraws:
        """Sample, and if the run has problems, try longer tuning and a higher ``target_accept``.

        At least one pilot starts where an ordinary fit would, so that it finds the same modes.
        """
        points = list(starts)
        try:
            points += model.starts(self.rng, max(1, STARTS + 1 - len(points)))
        except SamplingError:
            if not points:
                raise
        first = self._sampled(model, points, _WARM_TUNE if len(starts) >= STARTS else 1000, None)
        if _problem_count(first):
            accept = _CAREFUL_ACCEPT if model.has_gradient else None
            return min(
                self._sampled(model, points, _CAREFUL_TUNE, accept), first, key=_problem_count
            )
        return first

    def _sampled(
        self, model: FlatModel, starts: list[Array], tune: int, accept: float | None
    ) -> WeightedDraws:
        """One run, extended while it has too few tours or a far smaller ESS than the base."""
        base, target_mcse = self.base, self.target_mcse
        chains = max(2, base.draws.shape[0])
        draws = int(np.clip(base.usual_draws // chains, _FEWEST_DRAWS, _MOST_DRAWS))
        with quietly(True):
            trace = sample(
                draws if target_mcse is None else draws * chains,
                tune=tune,
                chains=chains,
                cores=self.cores,
                # Deterministics are computed afterwards, and may be as large as the data.
                var_names=model.free_names
                if target_mcse is None and not model.convention.attrs
                else None,
                model=model,
                initvals=[model.layout.unravel(start) for start in starts],
                pilot_spread=0,
                target_accept=accept,
                target_mcse=target_mcse,
                random_seed=self.rng,
                progressbar=self.show,
            )
        answer = _unweighted(trace, model)
        wanted = _smallest_ess(base) / 4 * base.usual_draws / base.draws.tours.draws
        for _ in range(_DOUBLINGS):
            short = any(p.kind in _TOO_SHORT for p in answer.problems())
            if not (short or _smallest_ess(answer.run) < wanted):
                break
            answer = _unweighted(extended(answer.run, None, self.show, self.cores), model)
        return answer


def extended(run: Run, draws: int | None, show: bool, cores: int) -> Trace:
    """The run's trace with more draws, made without the sampler's log messages."""
    with quietly(True):
        return extend(run.trace, draws, model=run.flat, cores=cores, progressbar=show)


def _problem_count(answer: WeightedDraws) -> int:
    return len(answer.problems() or answer.variable_problems())


def _valid_starts(model: FlatModel, starts: Array | None, flat: FlatModel, base: Run) -> Array:
    """The ``starts`` that the model allows or, if there are none, points from the base run.

    ``starts`` are unconstrained positions of ``flat``, and the result has those of ``model``.
    """
    if starts is not None:
        starts = model.unconstrain(flat.constrain(starts, flat.free_names))
        if (allowed := np.isfinite(model.logp_batch(starts))).any():
            return starts[allowed]
    starts = _starts_at_the_base(base, model)
    return starts[np.isfinite(model.logp_batch(starts))][:STARTS]


def _starts_at_the_base(base: Run, target: FlatModel) -> Array:
    """Candidate starts: draws of the base, and then points ever further from their mean.

    Variables that the run lacks are at the target's initial point.
    """
    rows = np.linspace(0, base.draws.tours.draws - 1, STARTS).astype(int)
    values = target.constrain(np.tile(target.initial_position(), (len(rows), 1)), target.free_names)
    values |= {name: base.values[name][rows] for name in shared_variables(base.flat, target)}
    draws = target.unconstrain(values)
    further = np.multiply.outer(_STRETCHES, draws - draws.mean(axis=0)) + draws.mean(axis=0)
    further = np.where(target.layout.discrete, np.rint(further), further)
    ranges = coordinate_ranges(target)
    return np.vstack([draws, *np.fmin(np.fmax(np.nan_to_num(further), ranges[0]), ranges[1])])


def _unweighted(trace: Trace, target: FlatModel) -> WeightedDraws:
    run = Run.read(trace, target)
    return WeightedDraws("sample", run, run.values, np.zeros(run.draws.tours.draws))


def _smallest_ess(run: Run) -> float:
    ess = run.draws.weights.mean(some_columns(run.values)[0]).ess
    return float(np.min(ess, where=np.isfinite(ess), initial=run.draws.tours.draws))
