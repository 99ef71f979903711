"""Sampled runs, each paired with the model that made it. The pairing is checked once, here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_regen._compat import Trace, make_trace
from pymc_regen._importance.library_check import check_reading, with_quantities
from pymc_regen._importance.pairing import (
    answer_problems,
    check_same_data,
    identity_problems,
    in_convention,
    is_answer,
)
from pymc_regen._importance.values import free_values, log_density
from pymc_regen._model.flat_model import FlatModel, flat_model
from pymc_regen._model.models import ModelLike
from pymc_regen._problems import Problem, located, problem
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.equal_weights import equally_weighted
from pymc_regen._trace.format import FIRST_DRAWS_ATTR, POSTERIOR, RUN, SAMPLE_STATS, STATE_ATTR
from pymc_regen._trace.read import Draws, read
from pymc_regen._trace.reweighted import join_runs
from pymc_regen._trace.schema import read_settings, state_of
from pymc_regen._transport.fitted import FittedDensity
from pymc_regen._transport.storage import has_density, unpack
from pymc_regen._types import Array


@dataclass(frozen=True, eq=False)
class Run:
    """A trace and the model that made it.

    ``values`` holds the draws of the model's free variables, with the chains end to end.
    ``problems`` has any signs that the model did not make them.
    """

    trace: Trace
    draws: Draws
    flat: FlatModel
    values: dict[str, Array]
    problems: list[Problem]

    @classmethod
    def read(cls, trace: Trace, model: ModelLike | None) -> "Run":
        """Pair a trace with its model. This raises an error if the model cannot have made it."""
        flat = flat_model(model)
        flat.check_regenerable()
        draws = in_convention(unweighted(trace), flat)
        check_same_data(trace, flat)  # first, as new data may have resized a variable
        values = free_values(draws, flat)
        if is_answer(trace):
            return cls(trace, draws, flat, values, answer_problems(trace, flat, values))
        check_reading(flat, values)
        draws = with_quantities(draws, flat, values)
        return cls(trace, draws, flat, values, identity_problems(trace, draws, flat, values))

    @classmethod
    def of(cls, draws: Draws, flat: FlatModel, values: dict[str, Array]) -> "Run":
        """A run from draws that need no more checks, with a trace that holds nothing else."""
        trace = make_trace({POSTERIOR: draws.posterior, SAMPLE_STATS: draws.stats})
        return cls(trace, draws, flat, values, [])

    @property
    def mismatch(self) -> Problem | None:
        """Any sign that the model is not the one that was sampled."""
        return next((found for found in self.problems if found.kind == "wrong_model"), None)

    @property
    def usual_draws(self) -> int:
        """The number of draws for a new run: that of the first run in a chain of updates.

        So a run that had to be made longer does not lengthen later ones.
        """
        return int(self.draws.stats.attrs.get(FIRST_DRAWS_ATTR, self.draws.tours.draws))

    @cached_property
    def problems_of_draws(self) -> list[Problem]:
        """The problems of the draws themselves, which every answer from them shares."""
        return run_problems(self.draws)

    def all_problems(self) -> list[Problem]:
        """The problems of the pairing with the model, and those of the draws themselves."""
        return self.problems + self.problems_of_draws

    def check_model(self) -> None:
        if self.mismatch:
            raise ValueError(f"This is not the model that was sampled. {self.mismatch}")

    def halves(self) -> tuple["Run", "Run"]:
        """The run split into two groups of chains or, with one chain, into early and late tours."""
        (chains, draws), whole = self.draws.shape, self.draws
        dim, cut = ("chain", chains // 2) if chains > 1 else ("draw", int(whole.tours.early.sum()))
        row = cut * draws if chains > 1 else cut

        def half(part: slice, rows: slice) -> Run:
            own = (
                d.isel({dim: part}, missing_dims="ignore") for d in (whole.posterior, whole.stats)
            )
            values = {name: array[rows] for name, array in self.values.items()}
            return Run.of(Draws(*own), self.flat, values)

        return half(slice(cut), slice(row)), half(slice(cut, None), slice(row, None))

    def reentry_density(self) -> FittedDensity | None:
        """The density that the sampler fitted while it was tuned, if the run has one."""
        if STATE_ATTR not in self.draws.stats.attrs:
            return None
        tuned = state_of(self.draws.stats.attrs).tuned
        return unpack(tuned) if has_density(tuned) else None

    @cached_property
    def logp(self) -> Array:
        """The model's joint log density at its draws, on the constrained space."""
        return log_density(self.flat.joint, self.values, sampled=True)


@dataclass(frozen=True, eq=False)
class Runs:
    """Independent runs of models with the same free variables. One run is a list of one.

    If they were ``listed``, `draws` lays them end to end; a lone trace keeps its chains.
    """

    each: list[Run]
    listed: bool

    @classmethod
    def read(
        cls, data: Trace | Sequence[Trace], model: ModelLike | Sequence[ModelLike] | None
    ) -> "Runs":
        if not isinstance(data, list | tuple):
            return cls([Run.read(data, model)], listed=False)
        if not (isinstance(model, list | tuple) and len(model) == len(data) > 0):
            raise TypeError(f"For a list of {len(data)} runs, pass model= a list of their models.")
        runs = [Run.read(trace, own) for trace, own in zip(data, model, strict=True)]
        check_distinct(runs)
        return cls(runs, listed=True)

    @property
    def names(self) -> list[str]:
        return [f"run {number}" for number in range(len(self.each))]

    @cached_property
    def draws(self) -> Draws:
        if not self.listed:
            return self.each[0].draws
        first, *others = (run.draws.posterior for run in self.each)
        shared = [
            str(name)
            for name, variable in first.data_vars.items()
            if all(name in o and o[name].shape[2:] == variable.shape[2:] for o in others)
        ]
        return join_runs([run.draws for run in self.each], shared)

    @property
    def values(self) -> dict[str, Array]:
        """The free variables of all runs, end to end."""
        return {
            n: np.concatenate([run.values[n] for run in self.each]) for n in self.each[0].values
        }

    @cached_property
    def log_densities(self) -> Array:
        """Each run's model at the draws of all, with a row for each model."""
        rows = [
            [
                other.logp if other is run else _foreign_logp(run.flat, other.draws)
                for other in self.each
            ]
            for run in self.each
        ]
        return np.array([np.concatenate(row) for row in rows])

    @property
    def problems(self) -> list[Problem]:
        if not self.listed:
            return self.each[0].problems
        found = [located(f"Run {n}", run.problems) for n, run in enumerate(self.each)]
        return [p for own in found for p in own]


def unweighted(trace: Trace) -> Draws:
    """The draws of a run, or those of an answer resampled to equal weights."""
    draws = read(trace)
    if not draws.reweighted:
        return draws
    if RUN in draws.stats:
        raise ValueError(
            "This result pools several runs, so reusing its draws would give wrong standard "
            "errors. Pass those runs, or sample its model."
        )
    return equally_weighted(draws, run_problems(draws))


def check_distinct(runs: Sequence[Run]) -> None:
    """Raise an error if two of the runs have the same draws."""
    keys = {hash(tuple(array.tobytes() for array in run.values.values())) for run in runs}
    if len(keys) < len(runs):
        raise ValueError(
            "The same draws were passed twice, which would make the errors too small. Every run, "
            "in both stages, needs a seed of its own."
        )


def seed_problems(runs: Sequence[Run]) -> list[Problem]:
    """A warning if runs that must be independent were driven by the same random numbers."""
    seeds = [s.seed for run in runs if (s := read_settings(run.draws.stats.attrs)) is not None]
    if len(set(seeds)) == len(seeds):
        return []
    cause = (
        "Some runs had the same random_seed, so their errors are correlated and the standard "
        "errors are wrong"
    )
    return [problem("shared_seed", "runs", cause, "give each run a seed of its own")]


def _foreign_logp(flat: FlatModel, draws: Draws) -> Array:
    """A model's log density at the draws of another model's run."""
    return log_density(flat.joint, free_values(draws, flat), sampled=False)
