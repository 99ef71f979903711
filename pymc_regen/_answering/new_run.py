"""A new run of the target, for a question that the base's draws cannot serve."""

import logging
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from pymc.exceptions import SamplingError

from pymc_regen._compat import Trace
from pymc_regen._importance.common_space import shared_variables
from pymc_regen._importance.runs import Run
from pymc_regen._importance.values import some_columns
from pymc_regen._importance.weighted import WeightedDraws
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.ranges import coordinate_ranges
from pymc_regen._sampling.extend import extend
from pymc_regen._sampling.reporting import quietly
from pymc_regen._sampling.sample import sample
from pymc_regen._types import Array

_log = logging.getLogger("pymc.regen")

TargetMcse: TypeAlias = float | Mapping[str, float] | None

#: The number of pilots that start at draws. With so many, tuning can be short.
STARTS, _WARM_TUNE = 3, 600
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000  # in each chain of a new run
_CAREFUL_TUNE, _CAREFUL_ACCEPT = 2000, 0.95
_DOUBLINGS = 3
_STRETCHES = np.outer(2.0 ** np.arange(1, 8), [1, -1]).ravel()
_TOO_SHORT = ("few_tours", "uneven_tours")


def by_sampling(
    base: Run,
    target: FlatModel,
    starts: Array,
    target_mcse: TargetMcse,
    rng: np.random.Generator,
    show: bool,
    cores: int,
) -> WeightedDraws:
    """A run as long as the base's, from the given unconstrained starts, and longer if need be.

    One more pilot starts where a refit's would, so that it sees what a refit would see.
    """
    _log.info("Compiling and sampling the target...")
    if not np.isfinite(logp := target.logp_batch(starts) if len(starts) else np.empty(0)).any():
        logp = target.logp_batch(starts := _starts_at_the_base(base, target))
        starts, logp = (array[np.isfinite(logp)][:STARTS] for array in (starts, logp))
    points = list(starts[np.isfinite(logp)])
    tune = _WARM_TUNE if len(points) >= STARTS else 1000
    try:
        points += target.starts(rng, max(1, STARTS + 1 - len(points)))
    except SamplingError:
        if not points:
            raise
    chains = max(2, base.draws.shape[0])
    draws = int(np.clip(base.draws.tours.draws // chains, _FEWEST_DRAWS, _MOST_DRAWS))

    def attempt(tune: int, target_accept: float | None) -> tuple[WeightedDraws, int]:
        with quietly(True):
            trace = sample(
                draws if target_mcse is None else draws * chains,
                tune=tune,
                chains=chains,
                cores=cores,
                # Deterministics are computed afterwards, and may be as large as the data.
                var_names=target.free_names if target_mcse is None and not target.bambi else None,
                model=target,
                initvals=[target.layout.unravel(point) for point in points],
                pilot_spread=0,
                target_accept=target_accept,
                target_mcse=target_mcse,
                random_seed=rng,
                progressbar=show,
            )
        answer = _unweighted(trace, target)
        for _ in range(_DOUBLINGS):
            short = any(p.kind in _TOO_SHORT for p in answer.problems())
            if not (short or _smallest_ess(answer.run) < _smallest_ess(base) / 4):
                break
            answer = _unweighted(extended(answer.run, None, show, cores), target)
        return answer, len(answer.problems() or answer.variable_problems())

    first = attempt(tune, None)
    if not first[1]:
        return first[0]
    second = attempt(_CAREFUL_TUNE, _CAREFUL_ACCEPT if target.has_gradient else None)
    return min(second, first, key=lambda tried: tried[1])[0]


def extended(run: Run, draws: int | None, show: bool, cores: int) -> Trace:
    with quietly(True):
        return extend(run.trace, draws, model=run.flat, cores=cores, progressbar=show)


def _starts_at_the_base(base: Run, target: FlatModel) -> Array:
    """Draws of the run, and then ever further from its mean in case the target rules them out.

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
