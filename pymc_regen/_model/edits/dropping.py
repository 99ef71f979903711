"""An observed variable without some of its observations."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pytensor.graph import Type, Variable

from pymc_regen._display import listing
from pymc_regen._types import Array

Labels = Mapping[str, Sequence[Hashable]]


class KeptRV(SymbolicRandomVariable):
    """Some of a distribution's independent elements. Its other inputs are all the observations,
    which fill the gaps while the density is computed, and the indices that are kept."""

    _print_name = ("Kept", "\\operatorname{Kept}")


@_logprob.register(KeptRV)
def _kept_logp(
    op: KeptRV,
    values: list[Variable],
    dist: Variable,
    whole: Variable,
    *index: Variable,
    **_: object,
) -> Variable:
    return pm.logp(dist, pt.set_subtensor(whole[index], values[0]), warn_rvs=False)[index]


@cache
def _operation(ndim_supp: int, *types: Type) -> KeptRV:
    """One operation for each kind of input, so that equal edits give equal graphs."""
    dist, _, *index = inputs = [kind() for kind in types]
    return KeptRV(
        inputs=inputs, outputs=[dist[tuple(index)]], ndim_supp=ndim_supp, on_unused_input="ignore"
    )


def kept(dist: Variable, whole: Variable, index: Sequence[Variable], name: str) -> Variable:
    """The elements of ``dist`` at ``index``, which has one vector for each leading dimension."""
    ndim_supp = dist.owner.op.ndim_supp
    if len(index) <= dist.ndim - ndim_supp:
        inputs = dist, whole.astype(dist.dtype), *index
        return _operation(ndim_supp, *(v.type for v in inputs))(*inputs)
    if isinstance(dist.owner.op, pm.MvNormal.rv_type) and dist.ndim == 1:
        mean, covariance = dist.owner.op.dist_params(dist.owner)
        return pm.MvNormal.dist(mean[index[0]], covariance[index[0]][:, index[0]])
    raise ValueError(
        f"The elements of {name} that are to be dropped are not independent of the others, so no "
        "density is known for the rest. Drop whole rows, or build a second model in which those "
        "observations are missing."
    )


def row_labels(model: pm.Model, name: str, dims: Sequence[str | None] | None, ndim: int) -> Labels:
    """The labels of each dimension of an observed variable, as `dropped_mask` takes them."""
    axes = [(dims or [None] * ndim)[i] or f"{name}_dim_{i}" for i in range(ndim)]
    return {dim: model.coords.get(dim) or () for dim in axes}


def dropped_mask(name: str, given: object, shape: tuple[int, ...], labels: Labels) -> Array:
    """True where an observation is dropped: one flag for each row, or for each element.

    ``labels`` has an entry for each dimension, which is empty if it has none.
    """
    if not shape:
        raise ValueError(f"{name} is a single observation, and dropping it would leave none.")
    if isinstance(given, Mapping):
        mask = _by_dimension(name, given, shape, labels)
    elif isinstance(given, slice):
        mask = np.isin(np.arange(shape[0]), np.arange(shape[0])[given])
    elif (array := np.atleast_1d(np.asarray(given))).dtype == bool:
        if array.shape not in (shape, shape[:1]):
            raise ValueError(
                f"The mask for {name} has the shape {array.shape}, but {name} has {shape}. Give "
                "one True or False for each row, or for each element."
            )
        mask = array
    else:
        mask = _by_index_or_label(name, array.ravel(), shape[0], next(iter(labels.items())))
    if mask.all():
        raise ValueError(
            f"That would drop every observation of {name}. True in a mask means dropped, not kept."
        )
    return mask


def _by_dimension(
    name: str, given: Mapping[str, object], shape: tuple[int, ...], labels: Labels
) -> Array:
    if unknown := [dim for dim in given if not len(labels.get(dim, ()))]:
        labelled = [dim for dim in labels if len(labels[dim])]
        raise ValueError(f"{name} has no labelled dimension {unknown[0]!r}; it has {labelled}.")
    mask = np.ones((1,) * len(shape), bool)
    for axis, dim in enumerate(labels):
        if dim in given:
            along = _by_label(name, np.atleast_1d(np.asarray(given[dim])), dim, labels[dim])
            mask = mask & along.reshape([-1 if other == axis else 1 for other in range(len(shape))])
    return mask.ravel() if list(given) == list(labels)[:1] else np.broadcast_to(mask, shape)


def _by_index_or_label(
    name: str, wanted: Array, length: int, first: tuple[str, Sequence[Hashable]]
) -> Array:
    dim, labels = first
    if not len(wanted):
        return np.zeros(length, bool)
    if wanted.dtype.kind not in "iu":
        return _by_label(name, wanted, dim, labels)
    are_labels = bool(len(labels)) and pd.Index(wanted).isin(labels).all()
    if not ((-length <= wanted) & (wanted < length)).all():
        if are_labels:
            return _by_label(name, wanted, dim, labels)
        raise ValueError(f"{name} has {length} rows, so some of the indices to drop are beyond it.")
    mask = np.isin(np.arange(length), wanted % length)
    if are_labels and (mask != _by_label(name, wanted, dim, labels)).any():
        raise ValueError(
            f"The numbers to drop from {name} could be indices or labels of {dim!r}. Pass a mask, "
            f"or {{{dim!r}: labels}}."
        )
    return mask


def _by_label(name: str, wanted: Array, dim: str, labels: Sequence[Hashable]) -> Array:
    if not len(labels):
        raise ValueError(f"The rows of {name} have no labels. Pass a mask or whole indices.")
    held, asked = pd.Index(labels), pd.Index(wanted)
    if isinstance(held, pd.DatetimeIndex):
        asked = pd.DatetimeIndex(asked)
    if missing := list(map(str, asked[~asked.isin(held)])):
        raise ValueError(f"The dimension {dim!r} of {name} has no label {listing(missing)}.")
    return held.isin(asked)
