"""Writing a reweighted result."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_regen._compat import Trace, make_trace
from pymc_regen._problems import Problem, to_json
from pymc_regen._trace import format as fmt
from pymc_regen._trace.read import Draws, align, draws_first
from pymc_regen._types import Array


def join_runs(runs: Sequence[Draws], names: Sequence[str]) -> Draws:
    """Lay runs of any sizes end to end as one chain that remembers where each draw is from.

    Unless every run has indicators, all are cut into batches.
    """
    sizes = [run.tours.draws for run in runs]
    index = {"chain": [0], "draw": np.arange(sum(sizes))}
    first = draws_first(runs[0].posterior[list(names)])
    values = [run.values(names) for run in runs]
    posterior = xr.Dataset(
        {n: (first[n].dims, np.concatenate([v[n] for v in values])[None]) for n in names},
        coords={**first.drop_dims(fmt.SAMPLE_DIMS).coords, **index},
    )
    stats = {
        fmt.RUN: [np.full(size, number) for number, size in enumerate(sizes)],
        fmt.SOURCE_CHAIN: [np.repeat(run.tours.chain, run.tours.lengths) for run in runs],
        fmt.DIVERGING: [_diverging(run) for run in runs],
    }
    flags = [flag for run in runs if (flag := run.stat(fmt.REGENERATION)) is not None]
    if len(flags) == len(runs):
        stats[fmt.REGENERATION] = flags
    closed = all(run.stats.attrs.get(fmt.CLOSED_ATTR, 0) for run in runs)
    joined = {name: (fmt.SAMPLE_DIMS, np.concatenate(parts)[None]) for name, parts in stats.items()}
    return Draws(posterior, xr.Dataset(joined, index, attrs={fmt.CLOSED_ATTR: int(closed)}))


def _diverging(run: Draws) -> Array:
    diverging = run.stat(fmt.DIVERGING)
    if diverging is None:
        return np.zeros(run.tours.draws, bool)
    return np.asarray(diverging.reshape(len(diverging), -1).any(axis=1))


def with_weights(
    base: Draws,
    log_weights: Array,
    *,
    first_stage: Array | None = None,
    first_stage_terms: Array | None = None,
    problems: Sequence[Problem] = (),
) -> Draws:
    """The same draws with flat log weights, and the problems that were met in finding them."""
    stats = base.stats.assign({fmt.LOG_WEIGHT: (fmt.SAMPLE_DIMS, log_weights.reshape(base.shape))})
    for name, values in (fmt.FIRST_STAGE, first_stage), (fmt.FIRST_STAGE_TERMS, first_stage_terms):
        if values is not None and values.size:
            stats[name] = ((*fmt.SAMPLE_DIMS, "first_stage_error"), values.reshape(*base.shape, -1))
    stats = stats.assign_coords({dim: base.posterior[dim] for dim in fmt.SAMPLE_DIMS})
    stats.attrs = {
        fmt.FORMAT_ATTR: fmt.FORMAT_VERSION,
        fmt.CLOSED_ATTR: int(base.stats.attrs.get(fmt.CLOSED_ATTR, 0)),
        fmt.PROBLEMS_ATTR: to_json(problems),
    }
    return Draws(base.posterior, stats)


def write_reweighted(
    weighted: Draws, sampler_stats: xr.Dataset | None, other_groups: Mapping[str, xr.Dataset]
) -> Trace:
    """Store weighted draws beside a resample of them, which ArviZ and PyMC can use as it is."""
    return make_trace(
        {
            fmt.POSTERIOR: resample(weighted).assign_attrs({fmt.RESAMPLED_ATTR: 1}),
            fmt.SAMPLE_STATS: _stats_for_arviz(weighted, sampler_stats),
            fmt.WEIGHTED_POSTERIOR: weighted.posterior,
            fmt.WEIGHTED_STATS: weighted.stats,
            **other_groups,
        }
    )


def base_groups(base: Draws) -> dict[str, xr.Dataset]:
    """What ``shift`` needs of the run that a result came from."""
    stats = base.stats.assign_coords({dim: base.posterior[dim] for dim in fmt.SAMPLE_DIMS})
    stats.attrs = {fmt.CLOSED_ATTR: int(base.stats.attrs.get(fmt.CLOSED_ATTR, 0))}
    return {fmt.BASE_POSTERIOR: base.posterior, fmt.BASE_STATS: stats}


def resample(weighted: Draws) -> xr.Dataset:
    """The draws, each repeated as its weight asks, in their order and with no randomness."""
    picks = systematic_resample(weighted.weights.normalised)
    ordered = draws_first(weighted.posterior)
    values = weighted.values()
    data = {name: v[picks].reshape(*weighted.shape, *v.shape[1:]) for name, v in values.items()}
    return ordered.assign({name: (ordered[name].dims, array) for name, array in data.items()})


def _stats_for_arviz(weighted: Draws, sampler_stats: xr.Dataset | None) -> xr.Dataset:
    """The sampler's statistics in its own order, which the energy's diagnostics need.

    Only divergences follow the resample, so that plots mark the right draws. One that was left out
    marks the next draw, for no weight should hide it.
    """
    stats = xr.Dataset(coords={dim: weighted.posterior[dim] for dim in fmt.SAMPLE_DIMS})
    if sampler_stats is not None:
        stale = [fmt.REGENERATION, "lp", "logp"]
        kept = align(sampler_stats.drop_vars(stale, errors="ignore"), weighted.posterior)
        stats = stats.assign({name: kept.variables[name] for name in kept.data_vars})
    if fmt.DIVERGING in weighted.stats:
        picks = systematic_resample(weighted.weights.normalised)
        places = np.searchsorted(picks, np.flatnonzero(_diverging(weighted)))
        marked = np.isin(np.arange(len(picks)), np.minimum(places, len(picks) - 1))
        stats[fmt.DIVERGING] = (fmt.SAMPLE_DIMS, marked.reshape(weighted.shape))
    return stats


def systematic_resample(weights: Array) -> Array:
    """As many indices as weights, in order, each repeated within one of its expected count."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(len(total)) + 0.5) * (total[-1] / len(total)))
