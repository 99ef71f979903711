"""What is left out at a time: single observations, or groups of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_regen._compat import get_group
from pymc_regen._display import listing
from pymc_regen._importance.runs import Run
from pymc_regen._model.alternatives.groups import groupings
from pymc_regen._model.graphs import held_value
from pymc_regen._model.joint_density import Values
from pymc_regen._model.ratios.observations import Observations
from pymc_regen._trace.write import GroupWriter, labels_of
from pymc_regen._types import Array

By: TypeAlias = str | ArrayLike | None

#: The most draws × observations that are held at once, and that are worked on at once.
_HELD, _WORKED_ON = 2**23, 2**18


@dataclass(frozen=True, eq=False)
class Units:
    """Unit u has the elements ``order[edges[u]:edges[u + 1]]`` of the observed variable ``name``.

    ``like`` has an entry for each unit, with their dimensions and labels.
    """

    name: str
    order: Array
    edges: Array
    like: xr.DataArray
    grouped: bool

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def of_elements(self) -> Array:
        """The unit of each element."""
        return np.repeat(np.arange(len(self)), np.diff(self.edges))[np.argsort(self.order)]

    def elements(self, units: Sequence[int] | Array) -> Array:
        return np.concatenate([self.order[self.edges[u] : self.edges[u + 1]] for u in units])

    def labelled(self, values: Array, name: str) -> xr.DataArray:
        return self.like.copy(data=values.reshape(self.like.shape)).rename(name)

    def labels(self) -> list[str]:
        """Such as ``y[3]`` or ``county[AITKIN]``; by position where labels repeat."""
        indexes = [self.like.get_index(dim) for dim in self.like.dims]
        axes = [i.to_flat_index().astype(str) if i.is_unique else range(len(i)) for i in indexes]
        title = self.like.dims[0] if self.grouped else self.name
        return [f"{title}[{', '.join(map(str, at))}]" for at in product(*axes)]

    def blocks(self, draws: int, units: Array | None = None) -> list[Array]:
        """Runs of whole units, each small enough to hold at every draw unless it is one unit."""
        units = np.arange(len(self)) if units is None else units
        sizes, most = np.diff(self.edges)[units], max(1, _HELD // draws)
        starts = np.cumsum(sizes) - sizes
        large = sizes > most
        cuts = (np.diff(starts // most) > 0) | large[1:] | large[:-1]
        return np.split(units, np.flatnonzero(cuts) + 1)

    def terms(self, observations: Observations, values: Values, block: Array) -> Iterator[Array]:
        """Each unit's log density given all others, as arrays of (draws, a few units)."""
        sizes = np.diff(self.edges)[block]
        if sizes.max() > 1 and (len(block) == 1 or not observations.additive):
            for unit in block:
                yield observations.together(values, self.elements([unit]))[:, None]
            return
        terms = observations.each(values, self.elements(block))
        if sizes.max() > 1:
            terms = np.add.reduceat(terms, np.cumsum(sizes) - sizes, axis=1)
        width = max(8, _WORKED_ON // len(terms))
        for start in range(0, len(block), width):
            yield np.array(terms[:, start : start + width], float)


def units_of(run: Run, observations: Observations, by: By) -> Units:
    name, shape = observations.name, observations.shape
    data = get_group(run.trace, "observed_data")
    coords, dims = ({}, {}) if data is None else labels_of(data)
    writer = GroupWriter(run.flat.model, coords, dims)
    like = writer.densities({name: np.zeros((1, 1, *shape))})[name].isel(chain=0, draw=0, drop=True)
    if by is None:
        return Units(name, np.arange(like.size), np.arange(like.size + 1), like, grouped=False)
    title = by if isinstance(by, str) else getattr(by, "name", None)
    labels = _named_labels(run, like, by) if isinstance(by, str) else by
    return grouped_units(name, shape, title if isinstance(title, str) else "group", labels)


def grouped_units(name: str, shape: tuple[int, ...], title: str, labels: ArrayLike) -> Units:
    groups = per_element(labels, shape, "by", name)
    if len(groups.categories) < 2:
        raise ValueError(f"All of {name} is in one group, and leaving it out would leave nothing.")
    edges = np.concatenate([[0], np.cumsum(np.bincount(groups.codes))])
    like = xr.DataArray(np.zeros(len(edges) - 1), {title: groups.categories.to_numpy()}, title)
    return Units(name, np.argsort(groups.codes, kind="stable"), edges, like, grouped=True)


def per_element(labels: ArrayLike, shape: tuple[int, ...], what: str, name: str) -> pd.Categorical:
    """Labels for each row or for each element, as one for each element."""
    if np.shape(labels) not in (shape, shape[:1], (np.prod(shape),)):
        raise ValueError(
            f"`{what}` has the shape {np.shape(labels)}, but {name} has {shape}. Give a label for "
            "each row, or for each element."
        )
    groups = pd.Categorical(labels if np.ndim(labels) == 1 else np.ravel(labels))
    if groups.isna().any():
        raise ValueError(f"Some labels in `{what}` are missing. Give every observation a group.")
    return groups.remove_unused_categories().repeat(np.prod(shape) // len(groups))


def _named_labels(run: Run, like: xr.DataArray, by: str) -> ArrayLike:
    model = run.flat.model
    if by in like.coords:
        return like[by].broadcast_like(like).transpose(*like.dims).values
    found = groupings(model, str(like.name), like.shape)
    table = getattr(run.flat.bambi, "data", {})
    if by in table and len(table) == len(like):
        return table[by]
    if by in found:
        return found[by]
    data: dict[str, Any] = {
        n: held for n, v in model.named_vars.items() if (held := held_value(v)) is not None
    }
    data |= {dim: labels for dim, labels in model.coords.items() if labels is not None}
    data = {n: v for n, v in data.items() if np.shape(v) in (like.shape, like.shape[:1])}
    if by in data:
        return np.asarray(data[by])
    known = listing(list(dict.fromkeys([*found, *map(str, like.dims), *data])), 12)
    raise ValueError(
        f"Nothing called {by!r} groups {like.name}. Try {known}, or pass an array with the group "
        "of each observation."
    )
