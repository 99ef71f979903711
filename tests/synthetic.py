"""Chains with known answers that need no sampler."""

import arviz as az
import numpy as np
import xarray as xr

from pymc_regen._compat import USES_DATATREE, make_trace


def sticky_draws(rng, rate=0.4, chains=4, draws=1000, shape=(), law=None):
    """Draws and indicators of chains that redraw from ``law`` at ``rate``, and otherwise stay.

    The effective sample size is ``rate / (2 - rate)`` of the draws.
    """
    flags = rng.random((chains, draws)) < rate
    flags[:, 0] = True
    fresh = (law or rng.standard_normal)((flags.sum(), *shape))
    return fresh[np.cumsum(flags) - 1].reshape(chains, draws, *shape), flags


def trace_of(variables, flags=None, coords=None, attrs=None, **stats):
    """A trace from arrays of shape (chain, draw, ...), or from (extra dims, array) pairs."""
    posterior = {}
    for name, value in variables.items():
        dims, array = value if isinstance(value, tuple) else (None, value)
        dims = dims or [f"{name}_dim_{i}" for i in range(array.ndim - 2)]
        posterior[name] = (("chain", "draw", *dims), array)
    index = {"chain": np.arange(array.shape[0]), "draw": np.arange(array.shape[1])}
    groups = {"posterior": xr.Dataset(posterior, {**index, **(coords or {})})}
    if flags is not None:
        stats["regeneration"] = flags
    if stats:
        stats = {name: (("chain", "draw"), value) for name, value in stats.items()}
        groups["sample_stats"] = xr.Dataset(stats, index, attrs=attrs)
    return make_trace(groups)


def sticky_trace(seed=0, **options):
    """A trace of one standard normal variable ``x``; see ``sticky_draws``."""
    values, flags = sticky_draws(np.random.default_rng(seed), **options)
    return trace_of({"x": values}, flags)


def saved_and_loaded(trace, store, folder):
    """The trace after a round trip through "netcdf" or "zarr"."""
    path = str(folder / f"trace.{store}")
    if store == "netcdf":
        trace.to_netcdf(path)
        return az.from_netcdf(path)
    # ArviZ 0 cannot write zarr 3 itself.
    (trace if USES_DATATREE else trace.to_datatree()).to_zarr(path)
    return xr.open_datatree(path, engine="zarr")
