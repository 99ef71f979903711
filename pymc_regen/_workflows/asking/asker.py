"""One run, ready for many questions."""

import zlib
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from numbers import Integral

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_regen._compat import Trace
from pymc_regen._importance.moving import Mover, NotMovableError
from pymc_regen._importance.normalising import seeded_by
from pymc_regen._importance.result import writer_for
from pymc_regen._importance.runs import Run
from pymc_regen._importance.values import some_columns
from pymc_regen._importance.weighing import check_comparable
from pymc_regen._model.edits.editor import edited
from pymc_regen._model.flat_model import flat_model
from pymc_regen._model.models import ModelLike, is_bambi, is_model, pymc_model
from pymc_regen._model.ratios.laws import Law, PriorRatios, read_law
from pymc_regen._model.ratios.observations import Observations, observations_of
from pymc_regen._model.ratios.walls import bounding_elements
from pymc_regen._problems import Problem, problem
from pymc_regen._sampling.arguments import seed_of
from pymc_regen._summaries.column_checks import estimate_problems
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import Draws
from pymc_regen._types import Array, Seed
from pymc_regen._workflows.asking.changes import Change, OtherModel, OtherPriors, Without
from pymc_regen._workflows.asking.inquiries import SharedInquiry, TiltInquiry
from pymc_regen._workflows.edit_model import Changes, Drop, apply_changes, prepared
from pymc_regen._workflows.routes import Answer
from pymc_regen._workflows.what_if import read_run


def open_run(data: Trace, model: ModelLike | None, random_seed: Seed) -> tuple[Run, "Asker"]:
    """The run as the user knows it, and its asker."""
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("Pass model=, the model that was sampled, or call this in its context.")
    run = read_run(data, model)
    if random_seed is None:
        seed = int(seeded_by(run.values).integers(2**31))
    else:
        mixed = seed_of(random_seed)
        seed = int(random_seed) if isinstance(random_seed, Integral) else mixed % 2**31
    # Only the free variables, as PyMC has them: the rest may be large, and Bambi's do not pickle.
    flat, shape = flat_model(run.flat.model), run.draws.shape
    by_chain = {name: v.reshape(*shape, *v.shape[1:]) for name, v in run.values.items()}
    draws = Draws(writer_for(flat, run.draws).draws(by_chain, {}), run.draws.stats)
    return run, Asker(Run(None, draws, flat, run.values, []), seed)


def run_doubts(run: Run) -> list[Problem]:
    """The run's own problems, and any sign in its variables that it has not mixed."""
    values, labels = some_columns(run.values)
    found = estimate_problems(run.draws.weights.mean(values), labels)
    return run_problems(run.draws) + [p for p in found if p.kind != "heavy_tails"]


class Asker:
    """An answer depends on the run, the seed and the question's label, and on nothing else."""

    threaded = False

    def __init__(self, run: Run, seed: int) -> None:
        self.run, self.seed = run, seed
        self.priors = PriorRatios(run.flat)
        self._observations: dict[str, Observations] = {}
        self._walls: dict[str, Array] = {}

    def __reduce__(self) -> tuple[type["Asker"], tuple[Run, int]]:
        return Asker, (self.run, self.seed)

    def rng(self, label: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(label.encode(errors="replace"))])

    def observations(self, name: str) -> Observations:
        if name not in self._observations:
            self._observations[name] = observations_of(self.run.flat, name, self.run.values)
        return self._observations[name]

    def walls(self, name: str) -> Array:
        """The elements of an observed variable that bound the posterior."""
        if name not in self._walls:
            self._walls[name] = bounding_elements(self.observations(name), self.run.values)
        return self._walls[name]

    def mover(self) -> Mover:
        if isinstance(self._mover, str):
            raise NotMovableError(self._mover)
        return self._mover

    @cached_property
    def _mover(self) -> Mover | str:
        try:
            return Mover(self.run.flat, self.run.values, self.run.draws.tours, self.rng("frames"))
        except NotMovableError as error:
            return str(error)

    def _inquiry(self, change: Change, label: str, among: int) -> SharedInquiry:
        shared = self.rng(label), self.mover, among
        if isinstance(change, OtherModel):
            return SharedInquiry(self.run, prepared(change.model), *shared)
        if isinstance(change, Without):
            observations = self.observations(change.name)
            model = partial(observations.model_without, change.elements)
            return TiltInquiry(self.run, observations.without(change.elements), model, *shared)
        if (tilt := self.priors.to(change.laws)) is None:
            return SharedInquiry(self.run, prepared(self._with_priors(change)), *shared)
        return TiltInquiry(self.run, tilt, partial(self._with_priors, change), *shared)

    def answer(
        self,
        change: Change,
        label: str,
        among: int,
        weights_failed: str | None = None,
        check: Callable[[Answer], list[Problem]] | None = None,
        may_sample: bool = True,
    ) -> Answer:
        """By the cheapest route that works. Faults of the run itself are the caller's to report.

        The test of the weights allows for there being ``among`` questions. An answer must also
        pass ``check``. Unless it ``may_sample``, this can raise `NotMovableError`.
        """
        inquiry = self._inquiry(change, label, among)
        inquiry.check = check or inquiry.check
        freed = (
            isinstance(change, Without) and np.isin(self.walls(change.name), change.elements).any()
        )
        if not freed and (found := inquiry.from_the_draws(set(), weights_failed)) is not None:
            return found
        if not may_sample:
            raise NotMovableError(inquiry.reasons[-1])
        return inquiry.sampled()

    def change_of(self, shown: Run, changes: Changes, drop: Drop = None) -> Change:
        """A user's question, as ``what_if`` takes it. A bad one is refused now."""
        if isinstance(changes, Mapping) and changes and not drop:
            laws = {getattr(k, "name", k): _unnamed_law(dist) for k, dist in changes.items()}
            known = {name: law for name, law in laws.items() if law is not None}
            if len(known) == len(laws) and (tilt := self.priors.to(known)) is not None:
                if not np.isfinite(tilt.at_values(self.run.values)).any():
                    raise ValueError(f"{', '.join(map(str, known.values()))} is not a valid prior.")
                return OtherPriors(known)
        model = shown.flat.bambi or shown.flat.model
        target = changes if is_model(changes) and not drop else apply_changes(model, changes, drop)
        check_comparable(shown.flat, flat := prepared(target))
        return OtherModel(pymc_model(target), flat.convention if is_bambi(target) else None)

    def _with_priors(self, change: OtherPriors) -> pm.Model:
        laws = {name: law.dist() for name, law in change.laws.items()}
        return edited(self.run.flat.model, laws, {})


def unanswered(error: Exception) -> Problem:
    first_line = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
    cause = f"No route gave an answer ({first_line})"
    return problem("unanswered", "question", cause, "ask it with rg.what_if to see the whole error")


def _unnamed_law(dist: object) -> Law | None:
    return read_law(dist) if isinstance(dist, Variable) and dist.name is None else None
