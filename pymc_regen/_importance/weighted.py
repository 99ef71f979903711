"""Weighted draws of a target: the answer to a question, on any route."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from pymc_regen._estimators.ratio import Estimate, Weights
from pymc_regen._estimators.surface import difference, from_residuals
from pymc_regen._importance.runs import Run
from pymc_regen._importance.values import some_columns
from pymc_regen._problems import Problem
from pymc_regen._summaries.column_checks import estimate_problems
from pymc_regen._summaries.run_checks import tour_problems
from pymc_regen._summaries.weight_checks import weight_problems
from pymc_regen._trace.read import Draws
from pymc_regen._trace.reweighted import with_target_draws, with_weights
from pymc_regen._types import Array

Route: TypeAlias = Literal["auto", "weights", "move", "sample"]


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Draws of the target's free variables, with their log importance weights.

    On the route "sample", ``run`` is a run of the target and the weights are equal. Otherwise it is
    the base, and the mean weight estimates the ratio of the two marginal likelihoods.

    In pooled draws, each transported draw is followed by the tour of the target that it started, if
    any, and ``parents`` has each draw's row in the base. The tours then still pair with the base's.

    ``reason`` says why the route was taken. ``found`` has problems that the weights do not show.
    """

    route: Route
    run: Run
    values: dict[str, Array]
    log_weights: Array
    parents: Array | None = None
    reason: str = ""
    found: list[Problem] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and draws in which the values can be laid out."""
        return self.run.draws.shape if self.parents is None else (1, len(self.parents))

    @cached_property
    def weights(self) -> Weights:
        tours = self.run.draws.tours
        if self.parents is not None:
            tours = replace(tours, lengths=np.diff(np.searchsorted(self.parents, tours.edges)))
        return Weights(tours, self.log_weights)

    def by_base_draw(self, log_terms: Array | None = None) -> Array:
        """Log weights with one row for each draw of ``run``, which have the same mean.

        With ``log_terms`` of shape (draws, p), each weight is first multiplied by each column.
        """
        terms = self.log_weights if log_terms is None else self.log_weights[:, None] + log_terms
        if self.parents is None:
            return terms
        firsts = np.flatnonzero(np.diff(self.parents, prepend=-1))
        return np.logaddexp.reduceat(terms, firsts) + np.log(len(firsts) / len(terms))

    def means_by_base_draw(self, columns: Array) -> Array:
        """The weighted means of the rows that `by_base_draw` joins."""
        if self.parents is None:
            return columns
        firsts = np.flatnonzero(np.diff(self.parents, prepend=-1))
        weights = self.weights.normalised[:, None]
        totals = np.add.reduceat(weights, firsts)
        return np.add.reduceat(weights * columns, firsts) / np.where(totals > 0, totals, 1)

    def shift(self, after: Estimate, before: Estimate) -> Estimate:
        """An estimate from these draws minus one from the base. Any shared error cancels."""
        if self.route != "sample":
            return difference(after, before)
        residuals = np.vstack([-before.residuals, after.residuals])
        return from_residuals(after.value - before.value, residuals, before.weights)

    def problems(self, among: int = 1) -> list[Problem]:
        """The problems of the draws and their weights, beyond those of the base run.

        ``among`` is the number of answers that are tested together.
        """
        if self.route == "sample":
            return self.found + self.run.problems_of_draws
        found = weight_problems(self.weights, among, bounded=self.parents is not None)
        if self.parents is not None and not tour_problems(self.run.draws.tours):
            found += tour_problems(self.weights.tours)
        return self.found + found

    def variable_problems(self) -> list[Problem]:
        """The problems of the means, except heavy tails that the weights did not cause."""
        values, labels = some_columns(self.values)
        found = estimate_problems(self.weights.mean(values), labels)
        plain = estimate_problems(Weights(self.weights.tours).mean(values), labels) if found else []
        inherent = {"heavy_tails"} & {p.kind for p in plain}
        return [p for p in found if p.kind not in inherent]

    def stored(self) -> tuple[Draws, dict[str, Array]]:
        """The draws' statistics as a result stores them, and the values in the same order."""
        if self.parents is None:
            return with_weights(self.run.draws, self.log_weights, problems=self.found), self.values
        draws, rows = with_target_draws(self.run.draws, self.parents, self.log_weights, self.found)
        return draws, {name: array[rows] for name, array in self.values.items()}
