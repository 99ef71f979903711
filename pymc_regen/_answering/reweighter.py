"""One run, ready for questions. Each takes the cheapest route whose errors can be trusted."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pymc as pm
from threadpoolctl import ThreadpoolController

from pymc_regen._answering import plain, search
from pymc_regen._answering.changes import Change
from pymc_regen._answering.evidence import Evidence, log_evidence
from pymc_regen._answering.new_run import STARTS, TargetMcse, by_sampling
from pymc_regen._answering.policy import Policy
from pymc_regen._answering.pooling import Pool
from pymc_regen._answering.targets import Targets
from pymc_regen._compat import Trace
from pymc_regen._importance.moving import Mover, NotMovableError, Transport, capped_efficiency
from pymc_regen._importance.normalising import seeded_by
from pymc_regen._importance.result import writer_for
from pymc_regen._importance.runs import Run
from pymc_regen._importance.target import Target
from pymc_regen._importance.values import OutOfReachError, some_columns
from pymc_regen._importance.weighted import Route, WeightedDraws
from pymc_regen._model.density import is_large
from pymc_regen._model.flat_model import flat_model
from pymc_regen._model.models import ModelLike
from pymc_regen._model.ratios.observations import Observations
from pymc_regen._problems import Problem, RegenWarning, problem
from pymc_regen._progress import progress
from pymc_regen._sampling.arguments import seed_of
from pymc_regen._sampling.engine import CompiledNUTS
from pymc_regen._sampling.reporting import quietly
from pymc_regen._summaries.column_checks import estimate_problems
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import Draws
from pymc_regen._trace.schema import read_settings
from pymc_regen._transport.between.draw_map import efficiency
from pymc_regen._transport.between.lines import UndefinedDensityError
from pymc_regen._types import Seed

#: Finds what else is wrong with an answer, beside its weights.
Check = Callable[[WeightedDraws], list[Problem]]

#: A mode in which so many draws are due, and none is, has been missed.
_EXPECTED_DRAWS = 15
_threads = ThreadpoolController()


def read_run(data: Trace, model: ModelLike | None) -> Run:
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("Pass model=, the model that was sampled, or call this in its context.")
    if isinstance(data, list | tuple):
        raise TypeError("Pass one trace. To pool runs of several models, use rg.reweight.")
    run = Run.read(data, model)
    if run.problems:
        raise ValueError(f"This is not the model that was sampled. {run.problems[0]}")
    return run


def seed_for(run: Run, random_seed: Seed) -> int:
    if random_seed is None:
        return int(seeded_by(run.values).integers(2**31))
    mixed = seed_of(random_seed)
    return int(random_seed) if isinstance(random_seed, Integral) else mixed % 2**31


def open_run(data: Trace, model: ModelLike | None, random_seed: Seed) -> tuple[Run, "Reweighter"]:
    """The run as the user knows it, and a reweighter for many questions that workers can share."""
    run = read_run(data, model)
    # Only the free variables, as PyMC has them: the rest may be large, and Bambi's do not pickle.
    flat, shape = flat_model(run.flat.model), run.draws.shape
    by_chain = {name: v.reshape(*shape, *v.shape[1:]) for name, v in run.values.items()}
    draws = Draws(writer_for(flat, run.draws).draws(by_chain, {}), run.draws.stats)
    return run, Reweighter(Run(None, draws, flat, run.values, []), seed_for(run, random_seed), True)


def run_doubts(run: Run) -> list[Problem]:
    """The run's own problems, and any sign in its variables that it has not mixed."""
    values, labels = some_columns(run.values)
    found = estimate_problems(run.draws.weights.mean(values), labels)
    return run_problems(run.draws) + [p for p in found if p.kind != "heavy_tails"]


def unanswered(error: Exception) -> Problem:
    first_line = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
    cause = f"No route gave an answer ({first_line})"
    return problem("unanswered", "question", cause, "ask it with rg.what_if to see the whole error")


@contextmanager
def one_thread() -> Iterator[None]:
    """Threads only contend over matrices this small, and would change the rounding."""
    with _threads.limit(limits=1), np.errstate(all="ignore"):
        yield


class Reweighter:
    """An answer depends on the run, the seed and the question's label, and on nothing else.

    The sampled model's density is compiled if the sampler compiled it, or if it is large and there
    are ``many`` questions. ``show`` and ``cores`` are for new runs.
    """

    threaded = False

    def __init__(
        self, run: Run, seed: int, many: bool = False, show: bool = False, cores: int = 1
    ) -> None:
        self.run, self.seed, self.many, self.show, self.cores = run, seed, many, show, cores
        settings = read_settings(run.draws.stats.attrs)
        compiled = settings is not None and settings.sampler == CompiledNUTS.name
        self.targets = Targets(run, compiled or (many and is_large(run.flat)))

    def __reduce__(self) -> tuple[type["Reweighter"], tuple[Run, int, bool]]:
        return Reweighter, (self.run, self.seed, self.many)

    def rng(self, label: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(label.encode(errors="replace"))])

    def observations(self, name: str) -> Observations:
        return self.targets.observations(name)

    def estimate(
        self,
        question: Change | Target,
        label: str,
        policy: Policy,
        route: Route = "auto",
        check: Check = lambda answer: [],
        target_mcse: TargetMcse = None,
    ) -> WeightedDraws:
        """Draws of the target, by the cheapest route whose answer also passes ``check``.

        A ``route`` that is insisted on is taken whatever its problems. ``target_mcse`` is for a new
        run. This raises `NotMovableError` if a new run is needed and is not allowed.
        """
        target = question if isinstance(question, Target) else self.targets.of(question, policy)
        attempt = _Attempt(self, target, policy, self.rng(label), check)
        try:
            found = attempt.answer(route, target_mcse)
        except UndefinedDensityError:
            if target.ratio is None:
                raise
            return self.estimate(target.as_whole_model(), label, policy, route, check, target_mcse)
        usual = f"plain weights leave {efficiency(found.log_weights):.0%} of the draws"
        return replace(found, reason="; ".join(attempt.reasons) or usual)

    def log_evidence(self, answer: WeightedDraws, label: str, policy: Policy) -> Evidence:
        """The log of the target's marginal likelihood over the base's."""
        with self.hushed():
            return log_evidence(self.run, answer, policy, self.rng(f"to {label}"), self.show)

    def mover(self) -> Mover:
        if isinstance(self._mover, str):
            raise NotMovableError(self._mover)
        return self._mover

    @contextmanager
    def hushed(self) -> Iterator[None]:
        """New runs do not warn. An answer carries its problems, for the caller to report."""
        with warnings.catch_warnings(), quietly(self.many):
            warnings.simplefilter("ignore", RegenWarning)
            yield

    @cached_property
    def _mover(self) -> Mover | str:
        run, fitted = self.run, self.run.reentry_density()
        tuned = fitted.maps if fitted is not None and len(fitted.maps.dof) == 1 else None
        try:
            density, rng = self.targets.density(), self.rng("frames")
            return Mover(run.flat, density, run.values, run.draws.tours, tuned, rng)
        except NotMovableError as error:
            return str(error)


class _Attempt:
    """One question. ``reasons`` says why each cheaper route was passed over."""

    def __init__(
        self,
        engine: Reweighter,
        target: Target,
        policy: Policy,
        rng: np.random.Generator,
        check: Check,
    ) -> None:
        self._engine, self._run, self._target = engine, engine.run, target
        self._policy, self._rng, self._check = policy, rng, check
        self.reasons: list[str] = []
        self._starts = np.empty((0, target.flat.layout.size))

    def answer(self, route: Route, target_mcse: TargetMcse) -> WeightedDraws:
        found = None
        with one_thread():
            if route != "auto":
                self.reasons.append("it was asked for")
                found = self._insisted(route)
            elif not self._policy.uses_any_run and (own := run_problems(self._run.draws)):
                self.reasons.append(f"the run itself is in doubt ({_cause(own[0])})")
            else:
                found = self._plain() or self._pooled()
        if found is None and not self._policy.may_sample:
            raise NotMovableError(self.reasons[-1])
        return found or self._sampled(target_mcse)

    def _insisted(self, route: Route) -> WeightedDraws | None:
        if route == "weights":
            found = plain.by_plain_weights(self._run, self._target)
            return replace(found, found=found.found + self._out_of_reach(found, 1.0))
        if route == "sample":
            return None
        try:
            return self._best_pooled(0.0)[0]
        except NotMovableError as error:
            raise ValueError(
                f"The draws cannot be moved, as {error}. Use route='sample'."
            ) from None

    def _plain(self) -> WeightedDraws | None:
        """Plain weights stand alone only if they are even, and stay so beyond the draws."""
        policy = self._policy
        if reason := plain.why_not_plain(self._run, self._target, policy):
            self.reasons.append(reason)
            return None
        try:
            found = plain.by_plain_weights(self._run, self._target)
        except OutOfReachError:
            self.reasons.append("the target rules out every draw")
            return None
        if (
            largest := len(found.log_weights) * found.weights.normalised.max()
        ) > policy.largest_weight:
            self.reasons.append(f"a plain weight is {largest:.0f} times the mean")
        elif doubts := self._doubts(found) or self._out_of_reach(found, policy.plain_bias):
            self.reasons.append(f"plain weights are in doubt ({_cause(doubts[0])})")
        else:
            return found
        return None

    def _out_of_reach(self, found: WeightedDraws, bias: float) -> list[Problem]:
        lines = plain.lines_through(found, self._run, self._target, self._policy, self._rng)
        return plain.reach_problems(found, self._target, lines, bias)

    def _pooled(self) -> WeightedDraws | None:
        policy = self._policy
        small = self._target.flat.layout.size <= policy.few_coordinates
        try:
            found, doubts = self._best_pooled(0.0 if small else policy.moved_ess)
        except NotMovableError as error:
            self.reasons.append(f"the draws cannot be moved, as {error}")
            return None
        if doubts:
            self.reasons.append(f"moved draws are in doubt ({_cause(doubts[0])})")
        return None if doubts else found

    def _best_pooled(self, least_ess: float) -> tuple[WeightedDraws, list[Problem]]:
        """Pooled draws and their doubts. If there are any, the target gets more draws first."""
        mover, failure = self._engine.mover(), ""
        with progress("Moving the draws", None, self._engine.show) as advance:
            for transport, least in self._transports(mover, least_ess):
                moved = mover.move(transport, self._rng)
                advance(1)
                if (share := capped_efficiency(moved.log_weights)) >= least:
                    break
                failure = f"no map gives a relative ESS above {share:.0%}"
            else:
                raise NotMovableError(failure)
            pool = Pool(
                self._run, self._target, transport, moved, mover.half, self._policy, self._rng
            )
            try:
                for found in pool.answers():
                    if not (doubts := self._doubts(found)):
                        break
            finally:
                self._starts = pool.starts
        return found, doubts

    def _transports(self, mover: Mover, least_ess: float) -> Iterator[tuple[Transport, float]]:
        """Maps in the order of their cost, each with the relative ESS that it must give."""
        target = self._target
        dropped = None if target.priors else target.ratio
        if dropped is not None and (local := mover.fit_locally(dropped, target.density)):
            yield local, self._policy.local_ess
        yield mover.fit(target.flat, target.density, least_ess, self._rng), least_ess

    def _doubts(self, found: WeightedDraws) -> list[Problem]:
        return found.problems(self._policy.among) or self._check(found)

    def _sampled(self, target_mcse: TargetMcse) -> WeightedDraws:
        """A new run, and another with more pilots if the search finds a mode that it missed."""
        engine, model, flat = self._engine, self._target.model, self._target.flat
        starts = (
            model.unconstrain(flat.constrain(self._starts, flat.free_names))
            if len(self._starts)
            else self._starts
        )
        whole = self._target.as_whole_model()
        for _ in range(2):
            with engine.hushed():
                found = by_sampling(
                    self._run, model, starts, target_mcse, self._rng, engine.show, engine.cores
                )
            draws = model.unconstrain(found.values)
            with one_thread():
                lines = plain.lines_through(found, self._run, whole, self._policy, self._rng)
            missed = [(line, *line.unvisited(draws)) for line in lines]
            heavy = {
                line.place: (line, at)
                for line, mass, at in missed
                if mass * len(draws) > _EXPECTED_DRAWS
            }
            peaks = {
                line.place: (line, at) for line, _, at in missed if at is line.peak is not None
            }
            # A mode that had a pilot has been weighed, and may rightly have got no draw.
            if not heavy and (not peaks or len(starts) > STARTS):
                return found
            starts = np.array(
                [*draws[:: len(draws) // STARTS + 1], *(at for _, at in (peaks | heavy).values())]
            )
        remedy = "use route='move', or sample the target with a pilot in each mode"
        return replace(
            found, found=[search.mode_problem(model, [line for line, _ in heavy.values()], remedy)]
        )


def _cause(found: Problem) -> str:
    cause = found.removesuffix(f": {found.remedy}.")
    return cause[0].lower() + cause[1:]
