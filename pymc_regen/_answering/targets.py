"""Turn questions into targets, which reuse the sampled model's compiled density where they can."""

from collections.abc import Callable, Hashable
from functools import cache, partial

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_regen._answering.changes import (
    Change,
    OtherModel,
    OtherPriors,
    Without,
    as_other_priors,
    changed_data,
    touched_terms,
)
from pymc_regen._answering.policy import Policy
from pymc_regen._importance.common_space import kept_coordinates
from pymc_regen._importance.runs import Run
from pymc_regen._importance.target import Target
from pymc_regen._importance.weighing import check_comparable
from pymc_regen._model.density import ModelDensity, compiled_density, density_of, size_of
from pymc_regen._model.edits.apply import apply_edit, prepared
from pymc_regen._model.edits.by_name import edited
from pymc_regen._model.edits.copier import Copier
from pymc_regen._model.edits.edit import Edit
from pymc_regen._model.edits.editor import is_distribution
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.graphs import digest
from pymc_regen._model.hyperparameters import holding
from pymc_regen._model.jit import data_sizes
from pymc_regen._model.models import pymc_model
from pymc_regen._model.predictions.held_out import HeldOut, held_out_of
from pymc_regen._model.priors.forward import sampler_of_variable
from pymc_regen._model.ratios.numeric_priors import PriorRatios
from pymc_regen._model.ratios.observations import JoinedObservations, Observations, observations_of
from pymc_regen._model.ratios.term import LogRatio, Part, Term
from pymc_regen._model.rows.dependence import InseparableError
from pymc_regen._model.rows.selection import dropped_masks
from pymc_regen._types import Array

_CHECKED_DRAWS = 4
#: The relative cost of a term in a log density ratio. It is evaluated in both models, and again as
#: part of the sampled density.
_RATIO_COST = 3


class Targets:
    """Makes the targets of one run, whose density is ``compiled`` or else left to NumPy."""

    def __init__(self, run: Run, compiled: bool) -> None:
        self._flat, self._values, self._compiled = run.flat, run.values, compiled
        self.priors = PriorRatios(run.flat)
        self.density: Callable[[], ModelDensity] = cache(partial(density_of, run.flat, compiled))
        self._of_term: Callable[[str], Observations] = cache(self._observations)
        self.held_out: Callable[[str], HeldOut] = cache(partial(held_out_of, run.flat))

    def observations(self, names: tuple[str, ...]) -> Observations:
        parts = [self._of_term(name) for name in names]
        return parts[0] if len(parts) == 1 else JoinedObservations(parts)

    def change_of(self, shown: FlatModel, edit: Edit) -> Change:
        """A user's edit of the model ``shown`` as a `Change`. An invalid edit raises at once."""
        return self._other_priors(edit) or self._edit(shown, edit)[0]

    def asked(self, edit: Edit, policy: Policy, shown: FlatModel | None = None) -> Target:
        """The target of a user's question, whose model is built and checked at once.

        ``shown`` is the user's own model, if the run has a stand-in for it.
        """
        change, flat = self._edit(shown or self._flat, edit)
        if shortcut := self._other_priors(edit) or self._without(edit):
            target = self.of(shortcut, policy, flat)
            if self._agrees(target.ratio, flat):
                return target
        return self.of(change, policy, flat)

    def of(self, change: Change, policy: Policy, flat: FlatModel | None = None) -> Target:
        """The target of a change, in the cheapest form that gives its density.

        In order, that is a log density ratio of the changed terms, the base's compiled code with
        other data, or the whole new model. ``flat`` is the target's model, if that has been built.
        """
        target = partial(Target, self._flat, self.density, lambda: flat or self._model(change))
        if isinstance(change, Without):
            return target(self.observations(change.names).without(change.elements))
        if isinstance(change, OtherPriors):
            samplers = {n: partial(self.priors.sampler, new, n) for n, new in change.priors.items()}
            return target(self.priors.to(change.priors), samplers)

        whole = flat or self._model(change)
        target = partial(Target, self._flat, self.density, lambda: whole)
        # The range of a discrete variable may change with its prior, and nothing would show it.
        continuous = {v.name for v in whole.model.free_RVs if "float" in v.dtype}
        if change.edited and set(change.edited) <= set(self._flat.free_names) & continuous:
            ratio = _ratio_of_terms(self._flat, whole, change.edited)
            samplers = {name: partial(sampler_of_variable, whole, name) for name in change.edited}
            return target(ratio, samplers) if self._agrees(ratio, whole) else target()
        if change.terms is not None and self._ratio_is_cheaper(change.terms, whole):
            ratio = _ratio_of_terms(self._flat, whole, change.terms)
            if self._agrees(ratio, whole):
                return target(ratio)
        if self._compiled and (new_data := changed_data(self._flat.model, change)):
            return target(compiled=partial(self._compiled_with_data, new_data, whole))
        if kept_coordinates(self._flat, whole) is not None:
            whole.growing = True
        elif size_of(whole) > policy.compiled_size:
            return target(compiled=partial(compiled_density, whole))
        return target()

    def _observations(self, name: str) -> Observations:
        """The pointwise log likelihood of one term.

        Its graphs are slow to build, so the model caches them for as long as its data stay the
        same.
        """
        data = graph_inputs([self._flat.joint.pointwise_graphs[name]])
        key = tuple(digest(v.get_value(borrow=True)) for v in data if isinstance(v, SharedVariable))
        kept = self._flat.kept(("observations", name), dict[Hashable, Observations])
        if key not in kept:
            kept.clear()
            kept[key] = observations_of(self._flat, name, self._values)
        return kept[key]

    def _edit(self, shown: FlatModel, edit: Edit) -> tuple[OtherModel, FlatModel]:
        """Apply the edit, and return the new model both as a `Change` and as a `FlatModel`."""
        as_given = edit.parts == {"model"}
        new = (
            edit.model
            if as_given
            else apply_edit(shown.adapter.model if shown.adapter else shown, edit)
        )
        check_comparable(shown, flat := prepared(new))
        # The user may set other data in their model before the question is answered.
        own = Copier(pymc_model(new)).build() if as_given else pymc_model(new)
        names = tuple(edit.changes) if edit.parts == {"changes"} else ()
        terms = touched_terms(shown.model, own, edit)
        if flat.adapter is None:
            return OtherModel(own, None, names, terms), flat
        if not all(map(is_distribution, edit.changes.values())):
            only_priors = names and not any(name in flat.joint.likelihoods for name in names)
            names, terms = _other_priors_in(shown, flat) if only_priors else (), None
        return OtherModel(own, flat.convention, names, terms), flat

    def _other_priors(self, edit: Edit) -> OtherPriors | None:
        """The edit as new priors with a log density ratio, or None if it is anything else."""
        if (change := as_other_priors(edit)) is None:
            return None
        if (ratio := self.priors.to(change.priors)) is None:
            return None
        # A few draws nearly always show that the prior is valid, which spares a pass over all.
        few_then_all = self._some_values(), self._values
        if not any(np.isfinite(ratio.at_values(values)).any() for values in few_then_all):
            raise ValueError(f"{', '.join(map(str, change.priors.values()))} is not a valid prior.")
        return change

    def _without(self, edit: Edit) -> Without | None:
        """The edit as observations to leave out of the sampled density, or else None."""
        if edit.parts != {"drops"}:
            return None
        masks, flags = dropped_masks(self._flat, *edit.drops), []
        try:
            for name, mask in masks.items():
                if mask.shape != (shape := self._of_term(name).shape)[: mask.ndim]:
                    return None
                flags.append(np.broadcast_to(mask.T, shape[::-1]).T.ravel())
            self.observations(tuple(masks))
        except InseparableError:
            return None
        elements = np.flatnonzero(np.concatenate(flags))
        return Without(tuple(masks), elements, tuple(map(len, flags))) if len(elements) else None

    def _model(self, change: Change) -> FlatModel:
        if isinstance(change, Without):
            return prepared(self.observations(change.names).model_without(change.elements))
        if isinstance(change, OtherPriors):
            priors = {name: prior.dist() for name, prior in change.priors.items()}
            return prepared(edited(self._flat, Edit(changes=priors)))
        return prepared(change.model)

    def _ratio_is_cheaper(self, terms: tuple[str, ...], whole: FlatModel) -> bool:
        """Whether these are likelihood terms whose ratio is cheaper than the whole density."""
        model = whole.model
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs if rv.name in terms]
        if set(terms) & set(whole.free_names):
            return False
        return _RATIO_COST * sum(data_sizes(observed)) <= size_of(whole)

    def _compiled_with_data(
        self, new_data: dict[SharedVariable, Array], whole: FlatModel
    ) -> ModelDensity | None:
        """The base's compiled density with new data, or None unless that equals the target's."""
        if self._flat.layout != whole.layout or whole.layout.discrete.any():
            return None
        self.density()  # It must be bound to the sampled data first.
        with holding(new_data):
            density = compiled_density(self._flat)
        positions = self._some_positions()
        same = density and np.allclose(density.logp(positions), whole.logp_batch(positions), 1e-7)
        return density if same else None

    def _agrees(self, ratio: LogRatio | None, whole: FlatModel) -> bool:
        """Whether the base times the ratio is the model, in one set of coordinates."""
        if ratio is None or self._flat.layout != whole.layout:
            return False
        if not ratio.parts:  # No term of the density was touched.
            return True
        positions, names = self._some_positions(), whole.free_names
        ours, theirs = (flat.constrain(positions, names) for flat in (self._flat, whole))
        change = whole.logp_batch(positions) - self._flat.logp_batch(positions)
        same = all(np.allclose(ours[name], theirs[name], 1e-9, 0) for name in names)
        return same and np.allclose(ratio.at(positions), change, 1e-6, 1e-6)

    def _some_values(self) -> dict[str, Array]:
        return {name: v[:: len(v) // _CHECKED_DRAWS + 1] for name, v in self._values.items()}

    def _some_positions(self) -> Array:
        return self._flat.unconstrain(self._some_values())


def _ratio_of_terms(base: FlatModel, target: FlatModel, names: tuple[str, ...]) -> LogRatio:
    """The log density ratio of two models that differ only in the named terms."""

    def parts(flat: FlatModel, sign: float) -> list[Part]:
        graphs = [flat.joint.term_graphs[name] for name in names if name in flat.joint.term_graphs]
        if not graphs:
            return []
        term = flat.kept(("priors", names), lambda: Term(flat, sum(graphs)))
        return [Part(term, sign, lambda: None)]

    return LogRatio((*parts(target, 1.0), *parts(base, -1.0)))


def _other_priors_in(base: FlatModel, target: FlatModel) -> tuple[str, ...]:
    """The free variables whose priors differ between two models with the same layout.

    Bambi names its priors by terms and not by variables, so this compares their densities.
    """
    if base.layout != target.layout:
        return ()
    position = base.initial_position()[None] + np.where(base.layout.discrete, 0, 0.1)
    before, after = base.terms(position), target.terms(position)
    return tuple(n for n in base.free_names if not np.allclose(before[n], after[n], 1e-12, 1e-12))
