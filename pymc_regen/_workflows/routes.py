"""Three ways from a run to a target: weigh its draws, move them first, or sample the target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pymc_regen._compat import Trace
from pymc_regen._display import listing
from pymc_regen._estimators.ratio import Weights
from pymc_regen._importance.common_space import shared_variables
from pymc_regen._importance.moving import Moved, Mover, map_problems
from pymc_regen._importance.runs import Run, Runs
from pymc_regen._importance.values import free_values, log_density, some_columns
from pymc_regen._importance.weighing import weigh_runs
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.priors.surfaces import different_surfaces
from pymc_regen._problems import Problem
from pymc_regen._sampling.engine import CompiledNUTS
from pymc_regen._sampling.extend import extend
from pymc_regen._sampling.reporting import quietly
from pymc_regen._sampling.sample import sample
from pymc_regen._summaries.column_checks import estimate_problems
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import Draws
from pymc_regen._trace.reweighted import systematic_resample, with_weights
from pymc_regen._trace.schema import read_settings
from pymc_regen._transport.between.draw_map import efficiency
from pymc_regen._types import Array

Route: TypeAlias = Literal["auto", "weights", "move", "sample"]
TargetMcse: TypeAlias = float | Mapping[str, float] | None

_TRIAL_DRAWS = 400
_WARM_PILOTS, _WARM_TUNE = 3, 600
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000  # in each chain of a new run
_CAREFUL_TUNE, _CAREFUL_ACCEPT = 2000, 0.95
_DOUBLINGS = 3
_TOO_SHORT = ("few_tours", "uneven_tours")


@dataclass(frozen=True, eq=False)
class Answer:
    """Weighted draws of a target. ``values`` holds its free variables, and ``run`` made them."""

    route: Route
    run: Run
    weighted: Draws
    values: dict[str, Array]

    @property
    def efficiency(self) -> float:
        """The share of the draws that the weights leave."""
        return efficiency(np.asarray(self.weighted.weights.log_weights))

    def some_values(self, count: int) -> dict[str, Array]:
        """About equally weighted draws, spread over the run."""
        picks = systematic_resample(self.weighted.weights.normalised)
        rows = picks[((np.arange(count) + 0.5) * len(picks) / count).astype(int)]
        return {name: array[rows] for name, array in self.values.items()}

    def problems(self) -> list[Problem]:
        """What a summary would warn of, less heavy tails that the weights did not cause."""
        if found := run_problems(self.weighted):
            return found
        weights, (values, labels) = self.weighted.weights, some_columns(self.values)
        found = estimate_problems(weights.mean(values), labels)
        plain = estimate_problems(Weights(weights.tours).mean(values), labels) if found else []
        inherent = {"heavy_tails"} & {p.kind for p in plain}
        return [p for p in found if p.kind not in inherent]


def why_not_weights(run: Run, target: FlatModel, least_efficiency: float) -> str | None:
    """Try plain weights on a few draws, so that the choice leaves little mark on the estimate."""
    shared = shared_variables(run.flat, target)
    if lone := [name for name in run.flat.free_names + target.free_names if name not in shared]:
        return f"the models differ in the variable {listing(list(dict.fromkeys(lone)))}"
    if surfaces := different_surfaces(run.flat, target):
        return f"the models put {listing(list(surfaces))} on different surfaces"
    rows = trial_rows(run)
    ours, theirs = (
        {name: array[rows] for name, array in values.items()}
        for values in (run.values, free_values(run.draws, target, "target"))
    )
    log_weights = log_density(target.joint, theirs, sampled=False)
    log_weights -= log_density(run.flat.joint, ours, sampled=True)
    return why_too_uneven(log_weights, least_efficiency)


def trial_rows(run: Run) -> Array:
    return np.unique(np.linspace(0, run.draws.tours.draws - 1, _TRIAL_DRAWS).astype(int))


def why_too_uneven(log_weights: Array, least_efficiency: float) -> str | None:
    if (share := efficiency(log_weights)) < least_efficiency:
        return f"plain weights would leave about {share:.0%} of the draws"
    return None


def by_weights(run: Run, target: FlatModel) -> Answer:
    weighted = weigh_runs(Runs([run], listed=False), target)
    return Answer("weights", run, weighted, free_values(run.draws, target, "target"))


def mover_of(run: Run, rng: np.random.Generator) -> Mover:
    settings = read_settings(run.draws.stats.attrs)
    compiled = settings is not None and settings.sampler == CompiledNUTS.name
    return Mover(run.flat, run.values, run.draws.tours, rng, compiled)


def by_moving(run: Run, target: FlatModel, moved: Moved) -> Answer:
    # A draw with no weight may lie where the target's variables are undefined.
    positions = moved.positions
    positions[np.isneginf(moved.log_weights)] = positions[moved.log_weights.argmax()]
    problems = run.problems + map_problems(run.draws.tours, moved.log_weights)
    weighted = with_weights(run.draws, moved.log_weights, problems=problems)
    return Answer("move", run, weighted, target.constrain(positions, target.free_names))


def by_sampling(
    base: Run,
    target: FlatModel,
    starts: list[Array],
    target_mcse: TargetMcse,
    rng: np.random.Generator,
    show: bool,
    cores: int | None = None,
) -> Answer:
    """A run as long as the base's, from the given unconstrained starts, and longer if need be.

    One more pilot starts where a refit's would, so that it sees what a refit would see.
    """
    tune = _WARM_TUNE if len(starts) >= _WARM_PILOTS else 1000
    starts = starts + target.starts(rng, max(1, _WARM_PILOTS + 1 - len(starts)))
    chains = max(2, base.draws.shape[0])
    draws = int(np.clip(base.draws.tours.draws // chains, _FEWEST_DRAWS, _MOST_DRAWS))

    def attempt(tune: int, target_accept: float | None) -> Answer:
        with quietly(True):
            trace = sample(
                draws if target_mcse is None else draws * chains,
                tune=tune,
                chains=chains,
                cores=cores,
                # Deterministics are computed afterwards, and may be as large as the data.
                var_names=target.free_names if target_mcse is None and not target.bambi else None,
                model=target,
                initvals=[target.layout.unravel(start) for start in starts],
                pilot_spread=0,
                target_accept=target_accept,
                target_mcse=target_mcse,
                random_seed=rng,
                progressbar=show,
            )
        answer = _unweighted(trace, target)
        for _ in range(_DOUBLINGS):
            short = any(p.kind in _TOO_SHORT for p in run_problems(answer.weighted))
            if not (short or _smallest_ess(answer.run) < _smallest_ess(base) / 4):
                break
            answer = _unweighted(extended(answer.run, None, show, cores), target)
        return answer

    first = attempt(tune, None)
    if not first.problems():
        return first
    second = attempt(_CAREFUL_TUNE, _CAREFUL_ACCEPT if target.has_gradient else None)
    return min(second, first, key=lambda answer: len(answer.problems()))


def extended(run: Run, draws: int | None, show: bool, cores: int | None = None) -> Trace:
    with quietly(True):
        return extend(run.trace, draws, model=run.flat, cores=cores, progressbar=show)


def _unweighted(trace: Trace, target: FlatModel) -> Answer:
    run = Run.read(trace, target)
    weighted = with_weights(run.draws, np.zeros(run.draws.tours.draws))
    return Answer("sample", run, weighted, run.values)


def _smallest_ess(run: Run) -> float:
    ess = run.draws.weights.mean(some_columns(run.values)[0]).ess
    return float(np.min(ess, where=np.isfinite(ess), initial=run.draws.tours.draws))
