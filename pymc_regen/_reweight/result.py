"""Weighted draws as a trace of the target, with the groups that ArviZ expects."""

from collections.abc import Mapping

import xarray as xr

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._compat import Trace, get_group
from pymc_regen._reweight.values import free_values
from pymc_regen._trace import format as fmt
from pymc_regen._trace.read import Draws
from pymc_regen._trace.reweighted import systematic_resample, write_reweighted
from pymc_regen._trace.write import GroupWriter
from pymc_regen._types import Array


def as_trace(weighted: Draws, target: FlatModel | None, sources: list[Trace]) -> Trace:
    """Without a target model, the variables and data are those of the ``sources``, the runs."""
    lone = fmt.RUN not in weighted.stats
    stats = get_group(sources[0], fmt.SAMPLE_STATS) if lone else None
    if target is None:
        found = {name: get_group(sources[0], name) for name in ("observed_data", "constant_data")}
        groups = {name: group for name, group in found.items() if lone and group is not None}
        return write_reweighted(weighted, stats, groups)

    writer, joint, convention = GroupWriter(target.model), target.joint, target.convention

    def labelled(arrays: Mapping[str, Array], attrs: Mapping[str, str]) -> xr.Dataset:
        by_chain = {name: v.reshape(*weighted.shape, *v.shape[1:]) for name, v in arrays.items()}
        index = {dim: weighted.posterior[dim].values for dim in fmt.SAMPLE_DIMS}
        return writer.draws(by_chain, attrs).assign_coords(index)

    values = free_values(weighted, target, "target")
    derived = joint.deterministics(values, [n for n in convention.names if n not in values])
    shown = convention.to_trace(values | derived)
    posterior = labelled({name: shown[name] for name in convention.names}, convention.attrs)

    groups = writer.data()
    picks = systematic_resample(weighted.weights.normalised)
    for group, names in ("log_likelihood", joint.likelihoods), ("log_prior", joint.priors):
        if names and all(get_group(source, group) is not None for source in sources):
            resampled = {name: array[picks] for name, array in values.items()}
            groups[group] = labelled(joint.pointwise(resampled, names), {})
    return write_reweighted(Draws(posterior, weighted.stats), stats, groups)
