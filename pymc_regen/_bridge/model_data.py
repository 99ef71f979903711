"""A model's data and labels, in the form that a trace stores them."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_regen._types import Array


def data_arrays(model: pm.Model) -> dict[str, dict[str, Array]]:
    """The observations and the ``pm.Data`` values, under the names of their groups."""
    return {"observed_data": find_observations(model), "constant_data": find_constants(model)}


def labelled(
    model: pm.Model, arrays: Mapping[str, Array], leading: tuple[str, ...] = ()
) -> xr.Dataset:
    """Arrays under the model's dimensions and coordinates, after any ``leading`` dimensions."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    variables = {}
    for name, array in arrays.items():
        given = dict(enumerate(dims.get(name, ())))
        own = [given.get(i) or f"{name}_dim_{i}" for i in range(np.ndim(array) - len(leading))]
        variables[name] = ((*leading, *own), np.asarray(array))
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {
            dim: coords[dim] if len(coords.get(dim, ())) == size else np.arange(size)
            for dim, size in dataset.sizes.items()
            if dim not in leading
        }
    )
