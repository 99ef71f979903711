"""Lay a user's mask or labels over a term's observations, whatever container they come in."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regen._display import listing
from pymc_regen._model.models import BAMBI_ROWS
from pymc_regen._model.rows.rows import Rows, as_index
from pymc_regen._types import Array


class MisfitError(ValueError):
    """An array has no entry for each row or each element of a variable."""


class Given(NamedTuple):
    """A user's array. ``labels`` has an entry for each axis, which is None if it has none."""

    values: Array
    labels: tuple[pd.Index | None, ...]


def as_given(given: Any, rows: Rows) -> Given:
    """Missing entries, which every library marks in its own way, become None or NaN."""
    labels: list[pd.Index | None] = []
    if isinstance(given, xr.DataArray):
        if given.dims and set(given.dims) <= set(rows.dims):
            sizes = zip(rows.dims, rows.shape, strict=True)
            lacking = {dim: size for dim, size in sizes if dim not in given.dims}
            if given.dims != rows.dims[:1]:
                given = given.expand_dims(lacking).transpose(*rows.dims)
        labels = [given.indexes.get(dim) for dim in given.dims]
    elif isinstance(given, pd.Series | pd.DataFrame):
        labels = list(given.axes)
    if np.ma.isMaskedArray(given):
        values = np.where(np.ma.getmaskarray(given), np.array(None), np.asarray(given, object))
    elif isinstance(given, list | set | frozenset) and any(isinstance(x, tuple) for x in given):
        values = np.fromiter(given, object)
    elif isinstance(given, list | tuple | set | frozenset) and any(
        isinstance(x, str) for x in given
    ):
        values = np.array(list(given), object)  # NumPy would turn any numbers among them into text.
    else:
        values = np.atleast_1d(list(given) if isinstance(given, set | frozenset) else given)
    if values.ndim == 2 and values.shape[1] == 1 and rows.shape[1:] != (1,):  # a single column
        values, labels = values[:, 0], labels[:1]
    labels += [None] * (values.ndim - len(labels))
    return Given(values, tuple(None if own is None else as_index(own) for own in labels))


def laid_over(given: Given, rows: Rows, what: str) -> Array:
    """An entry for each of the term's values, from one for each row or for each element.

    They may be those of the user's array, or of the part of it that the model holds.
    """
    values, own = given.values, rows.places.shape
    if 0 < values.ndim <= len(rows.shape):
        at = [_matched(given, axis, rows, what) for axis in range(values.ndim)]
        if all(places is not None for places in at):
            return values[tuple(at)]
    for ndim in range(1, len(own) + 1):
        if values.shape in (own[:ndim], (np.prod(own[:ndim]),)):
            return np.broadcast_to(values.reshape(own[:ndim] + (1,) * (len(own) - ndim)), own)
    if values.shape == (np.prod(rows.shape),):
        return values[rows.places]
    raise MisfitError(
        f"{what} has the shape {values.shape}, but {rows.name} has {rows.shape}. Give a flag or a "
        "label for each row, or for each element."
    )


def _matched(given: Given, axis: int, rows: Rows, what: str) -> Array | None:
    """Where each of the term's values finds its entry along an axis. None if they do not fit."""
    ours, theirs, at = rows.labels[axis], given.labels[axis], rows.coordinates[axis]
    by_position = at if given.values.shape[axis] == rows.shape[axis] else None
    if ours is None or theirs is None or ours.equals(theirs):
        return by_position
    known, dim = ours.isin(theirs)[at], rows.dims[axis]
    # Bambi's labels are those of the user's own table, even if they merely count its rows.
    may_only_count = _counts(theirs) or (_counts(ours) and dim != BAMBI_ROWS)
    if known.all() and theirs.is_unique:
        by_label = theirs.get_indexer(ours)[at]
        if may_only_count and by_position is not None:
            one, other = (given.values.take(own.ravel(), axis) for own in (by_label, by_position))
            if not pd.Index(one.ravel()).equals(pd.Index(other.ravel())):
                raise ValueError(
                    f"{what} is indexed in another order than {dim!r}, and one of the two only "
                    "counts rows, so it could be read by its labels or by position. For labels, "
                    f"pass .loc[list(model.coords[{dim!r}])].to_numpy(); for position, .to_numpy()."
                )
        return by_label
    if may_only_count or not known.any():
        return by_position
    lacking = listing(list(map(str, ours[np.unique(at[~known])])))
    cause = f"lacks {lacking}" if lacking else "has repeated labels in another order than those"
    raise ValueError(
        f"The index of {what[0].lower()}{what[1:]} {cause} of {dim!r}. Give it every label once, "
        "or pass .to_numpy() to have it read by position."
    )


def _counts(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))
