"""Label draws as ``pm.sample`` does, without the cost of its converters."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_regen._compat import USES_DATATREE
from pymc_regen._trace.format import DIVERGING, REGENERATION, SAMPLE_DIMS
from pymc_regen._types import Array, Block

_SLOT = re.compile(r"^sampler_\d+__")
_ARVIZ_NAMES = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


def named_stats(block: Block) -> dict[str, Array]:
    """A block's statistics under ArviZ's names. Several steps' values of one name are stacked."""
    found: dict[str, list[Array]] = {REGENERATION: [block.regeneration]}
    for key, values in block.stats.items():
        name = _SLOT.sub("", key)
        found.setdefault(_ARVIZ_NAMES.get(name, name), []).append(values)
    return {name: v[0] if len(v) == 1 else np.stack(v, axis=-1) for name, v in found.items()}


def data_arrays(model: pm.Model) -> dict[str, dict[str, Array]]:
    """Copies of the observations and of the ``pm.Data``, under the names of their groups."""
    least = 0 if USES_DATATREE else 1
    return {
        "observed_data": {k: np.array(v, ndmin=least) for k, v in find_observations(model).items()},
        "constant_data": {k: np.array(v) for k, v in find_constants(model).items()},
    }


class GroupWriter:
    """Makes the groups of one model's trace. ``coords`` and ``dims`` add to the model's own."""

    def __init__(
        self,
        model: pm.Model,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._model = model
        model_coords, model_dims = coords_and_dims_for_inferencedata(model)
        self._coords = {**model_coords, **(coords or {})}
        self._dims = {**model_dims, **(dims or {})}
        self._origin = _index_origin()
        self._indexes: dict[tuple[str, int], xr.indexes.PandasIndex] = {}

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Fail now if variables of these shapes could not be labelled after sampling."""
        for name, shape in shapes.items():
            for dim, size in zip(self._dim_names(name, len(shape)), shape, strict=True):
                if (labels := self._coords.get(dim)) is not None and np.shape(labels) != (size,):
                    raise ValueError(
                        f"{name} has length {size} along {dim!r}, but the coords of {dim!r} have "
                        f"shape {np.shape(labels)}. Give it dims that match its shape."
                    )

    def draws(self, arrays: Mapping[str, Array], attrs: Mapping[str, Any]) -> xr.Dataset:
        """A group of the model's variables, whose arrays start with (chain, draw)."""
        return self._dataset(arrays, SAMPLE_DIMS, attrs)

    def stats(self, arrays: Mapping[str, Array], attrs: Mapping[str, Any]) -> xr.Dataset:
        """A group of sampler statistics, which the model's dims do not describe."""
        if "divergences" in arrays and DIVERGING in arrays:
            # A running count, which no worker can keep.
            arrays = {**arrays, "divergences": np.cumsum(arrays[DIVERGING], axis=1)}
        return self._dataset(arrays, SAMPLE_DIMS, attrs, labelled=False)

    def data(self) -> dict[str, xr.Dataset]:
        """The groups of observed and constant data, where the model has any."""
        groups = data_arrays(self._model)
        return {name: self._dataset(arrays, (), {}) for name, arrays in groups.items() if arrays}

    def _dataset(
        self,
        arrays: Mapping[str, Array],
        leading: tuple[str, ...],
        attrs: Mapping[str, Any],
        labelled: bool = True,
    ) -> xr.Dataset:
        variables, indexes = {}, {}
        for name, array in arrays.items():
            own = self._dim_names(name, array.ndim - len(leading), labelled)
            variables[name] = xr.Variable((*leading, *own), array)
            for dim, size in zip((*leading, *own), array.shape, strict=True):
                indexes[dim] = self._index(dim, size)
        labels = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
        common: dict[str, Any] = {
            "created_at": datetime.now(UTC).isoformat(),
            "inference_library": "pymc",
            "inference_library_version": pm.__version__,
        }
        if USES_DATATREE:
            common["sample_dims"] = list(leading)
        return xr.Dataset(variables, xr.Coordinates(labels, indexes), {**common, **attrs})

    def _dim_names(self, name: str, ndim: int, labelled: bool = True) -> list[str]:
        given = list(self._dims.get(name, ())) if labelled else []
        if len(given) > ndim:
            raise ValueError(f"{name} has {ndim} dimensions, but is given the dims {given}.")
        given += [None] * (ndim - len(given))
        unnamed = [axis for axis, dim in enumerate(given) if dim is None]
        for count, axis in enumerate(unnamed):
            given[axis] = f"{name}_dim_{count if USES_DATATREE else axis}"
        return given

    def _index(self, dim: str, size: int) -> xr.indexes.PandasIndex:
        if (dim, size) not in self._indexes:
            labels = np.asarray(self._coords.get(dim, ()))
            if labels.shape != (size,):  # There are none, or new data have left them behind.
                labels = np.arange(size) + self._origin
            self._indexes[dim, size] = xr.indexes.PandasIndex(labels, dim, labels.dtype)
        return self._indexes[dim, size]


def _index_origin() -> int:
    arviz = import_module("arviz_base" if USES_DATATREE else "arviz")
    return int(arviz.rcParams["data.index_origin"])
