"""A copy of a model without some of its observations, and the way back to all of them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import PartialObservedRV
from pymc.pytensorf import extract_obs_data
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from pymc_regen._model.edits.copier import Copier, Dims
from pymc_regen._model.edits.editor import check_editable
from pymc_regen._model.edits.imputed import in_separate_parts
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.graphs import summands
from pymc_regen._model.parameter_checks import with_elementwise_checks
from pymc_regen._model.rows.dependence import (
    Dependence,
    InseparableError,
    check_own_density,
    dependence,
    mixed_error,
    series_error,
)
from pymc_regen._model.rows.kept import KeptRV, kept, unwrapped
from pymc_regen._model.rows.rows import observed_places, rows_of
from pymc_regen._model.rows.selection import Masks, collapsed
from pymc_regen._model.rows.terms import imputed_name
from pymc_regen._types import Array


def without(flat: FlatModel, masks: Masks) -> pm.Model:
    """The model of the observations that remain, which lie along the dimension ``NAME_kept``."""
    for name in masks:
        check_editable(flat.model[name])
        if flat.model[name] in flat.model.observed_RVs:
            check_own_density(flat, name)
    return _Dropper(flat, masks).build()


def earlier_drops(model: pm.Model) -> Masks:
    """What an edited model's observed variables lack of all their observations."""
    masks = {}
    for rv in model.observed_RVs:
        _, whole, index = unwrapped(rv, model.rvs_to_values[rv])
        if index:
            masks[rv.name] = np.ones(np.shape(extract_obs_data(whole))[: len(index)], bool)
            masks[rv.name][index] = False
    return masks


def with_all_observations(model: pm.Model) -> pm.Model:
    """A copy of an edited model in which the `earlier_drops` are undone."""
    return _Restorer(model, list(earlier_drops(model))).build()


class _WithoutKeptDims(Copier):
    """Leaves out the dimensions of the rows that these variables kept."""

    def __init__(self, old: pm.Model, names: Sequence[str]) -> None:
        super().__init__(old)
        edited = [name for name in names if isinstance(old[name].owner.op, KeptRV)]
        self._kept_dims = [old.named_vars_to_dims[name][0] for name in edited]

    def coordinate(self, dim: str) -> tuple[Sequence[Hashable] | None, int | None]:
        return (None, None) if dim in self._kept_dims else super().coordinate(dim)


class _Restorer(_WithoutKeptDims):
    def observed(self, old: Variable, dims: Dims) -> Variable:
        dist, whole, index = unwrapped(old, self.old.rvs_to_values[old])
        if not index:
            return super().observed(old, dims)
        rv = self.observe(
            self.unnamed(dist), old.name, self.graph(whole), old.owner.op.dims or None
        )
        if whole not in self.old.named_vars.values():  # What read the values reads the variable.
            self.stand_in(whole, rv)
        return rv


class _Dropper(_WithoutKeptDims):
    def __init__(self, flat: FlatModel, masks: Masks) -> None:
        super().__init__(flat.model, list(masks))
        self._flat, self._masks = flat, masks
        self._parts: dict[Variable, Variable] = {}

    def unnamed(self, output: Variable) -> Variable:
        node = output.owner
        if node and isinstance(node.op, PartialObservedRV) and node.outputs[0].name in self._masks:
            if output not in self._parts:
                observed = extract_obs_data(self.old.rvs_to_values[term := node.outputs[0]])
                present = observed_places(self._flat, str(imputed_name(self.old, term.name)))
                parts = in_separate_parts(super().unnamed(node.inputs[0]), observed, present)
                self._parts |= zip(node.outputs, parts, strict=True)
            return self._parts[output]
        return super().unnamed(output)

    def potential(self, old: Variable, dims: Dims) -> Variable:
        if (mask := self._masks.get(old.name)) is None:
            return super().potential(old, dims)
        # A rewrite copies the whole graph, so the model's own variables are hidden from it.
        named, terms = set(self.old.named_vars.values()) - {old}, summands(old)
        hidden = {v: v.type() for v in ancestors([terms], blockers=named) if v in named}
        terms = with_elementwise_checks(clone_replace(terms, hidden))
        terms = self.unnamed(graph_replace(terms, {new: v for v, new in hidden.items()}))
        rest = terms[tuple(map(pytensor.shared, np.nonzero(~mask)))]
        self.new.potentials.append(rest)
        own = (dims or ()) if old.ndim else ()
        return self.enter(rest, old.name, self._dims(old.name, mask, rest.ndim, own[mask.ndim :]))

    def observed(self, old: Variable, dims: Dims) -> Variable:
        if (mask := self._masks.get(name := old.name)) is None:
            return super().observed(old, dims)
        dist, whole, earlier = unwrapped(old, self.old.rvs_to_values[old])
        dist, whole = self.unnamed(dist), self.graph(whole)
        dims = old.owner.op.dims if earlier else tuple(dims or ())
        array = np.asarray(extract_obs_data(whole))
        support = old.ndim - self._flat.joint.pointwise_graphs[name].ndim
        mask = collapsed(mask, old.ndim - support)
        remains = ~mask
        if earlier:
            remains = np.zeros(array.shape[: len(earlier) + mask.ndim - 1], bool)
            remains[earlier] = ~mask
        places = np.nonzero(remains)
        index = tuple(map(pytensor.shared, places))
        if mask.ndim <= old.ndim - support:
            self._check_independent(name, mask)
            rest = kept(dist, whole, index, support, dims)
        else:
            rest = _marginal(dist, index, name)
        # Values that come from pm.Data must follow it.
        follows = not set(self.new.data_vars).isdisjoint(ancestors([whole]))
        values = whole[index] if follows else pytensor.shared(array[places])
        own = self._dims(name, mask, rest.ndim, dims[len(index) :])
        self.observe(rest, name, values.astype(rest.dtype), own)
        return whole  # Whatever is computed from the observations still sees them all.

    def _check_independent(self, name: str, mask: Array) -> None:
        found = dependence(self._flat, name)
        if found is Dependence.OTHERS:
            raise mixed_error(name)
        if found is Dependence.EARLIER and not mask[mask.argmax() :].all() and mask.any():
            raise series_error(name)

    def _dims(self, name: str, mask: Array, ndim: int, trailing: Sequence[str | None]) -> Dims:
        """Add the dimension of the kept rows, with their labels or their numbers."""
        rows, dim, labels = rows_of(self._flat, name), f"{name}_kept", None
        while dim in self.new.dim_lengths:
            dim += "_"
        if mask.ndim == 1 and rows.places.ndim == len(rows.shape):
            labels = rows.row_labels()[~mask].tolist()
        self.new.add_coord(dim, labels, length=int(np.sum(~mask)))
        given = [*trailing, *[None] * ndim][: ndim - 1]
        return dim, *(own or f"{name}_dim_{mask.ndim + axis}" for axis, own in enumerate(given))


def _marginal(dist: Variable, index: Sequence[Variable], name: str) -> Variable:
    if isinstance(dist.owner.op, pm.MvNormal.rv_type) and dist.ndim == 1:
        mean, covariance = dist.owner.op.dist_params(dist.owner)
        return pm.MvNormal.dist(mean[index[0]], covariance[index[0]][:, index[0]])
    raise InseparableError(
        f"The elements of {name} that are to be dropped are not independent of the others, so no "
        "density is known for the rest. Drop whole rows, or build a second model in which those "
        "observations are missing."
    )
