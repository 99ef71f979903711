"""Save and load traces as a user of each ArviZ generation does."""

import arviz as az
import xarray as xr

from pymc_regen._compat import USES_DATATREE


def through_netcdf(trace, directory):
    trace.to_netcdf(directory / "trace.nc")
    return az.from_netcdf(directory / "trace.nc")


def through_zarr(trace, directory):
    # ArviZ 0 reaches zarr 3 only by way of a DataTree.
    (trace if USES_DATATREE else trace.to_datatree()).to_zarr(directory / "trace.zarr")
    tree = xr.open_datatree(directory / "trace.zarr", engine="zarr")
    return tree if USES_DATATREE else az.from_datatree(tree)
