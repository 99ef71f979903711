"""Another model's posterior from draws that are already there."""

from collections.abc import Sequence

import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_regen._bridge.joint_density import JointDensity
from pymc_regen._bridge.model_data import data_arrays, labelled
from pymc_regen._compat import Trace, get_group
from pymc_regen._reweight.model_checks import free_values
from pymc_regen._reweight.weighing import Models, Target, weigh
from pymc_regen._summaries.run_checks import run_problems, warn
from pymc_regen._trace.format import SAMPLE_DIMS
from pymc_regen._trace.read import Draws
from pymc_regen._trace.reweighted import write_reweighted


def reweight(
    data: Trace | Sequence[Trace],
    target: Target,
    *,
    model: Models = None,
    log_constants: ArrayLike | None = None,
    first_stage: Sequence[Trace] | None = None,
) -> Trace:
    """Estimate another model's posterior by importance sampling, without sampling again.

    Parameters
    ----------
    data : DataTree or InferenceData, or a list of them
        A trace, with or without regeneration indicators, or traces of several models.
    target : pymc.Model, array or callable
        A model with the same free variables; its priors, likelihood, data and transforms may
        differ. Or the log of the target's density over the sampled one at each draw, of shape
        (chains, draws). Or a function that returns those from the posterior Dataset. With a
        list of traces, a function returns the target's log density itself.
    model : pymc.Model or list of pymc.Model, optional
        The model that was sampled, by default the one in context; one for each trace of a list.
    log_constants : array, optional
        For a list: each model's log marginal likelihood up to a shared constant, if known.
    first_stage : list of traces, optional
        For a list: independent runs of the same models from which to estimate those constants.
        With neither argument they are estimated from ``data``.

    Returns
    -------
    DataTree or InferenceData
        Its ``posterior`` is a resample for ArviZ's plots and PyMC's predictions. The draws and
        their weights are in ``weighted_posterior`` and ``weighted_stats``, which
        :func:`summary` and the other functions here use. A target model's Deterministics and
        data replace the sampled model's.

    Warns
    -----
    UserWarning
        If the run or its weights cannot be trusted, or a target model's support is wider than
        the sampled model's. Log ratios say nothing of the support: that check is then yours.

    Notes
    -----
    The estimators and their errors are those of Tan, Doss and Hobert (2015).
    """
    weighted = weigh(data, target, model, log_constants, first_stage)
    warn(run_problems(weighted))
    if isinstance(target, pm.Model):
        weighted = Draws(_target_posterior(weighted, target), weighted.stats)
        groups = {
            g: labelled(target, arrays) for g, arrays in data_arrays(target).items() if arrays
        }
    else:
        names = ("observed_data", "constant_data")
        groups = {name: group for name in names if (group := get_group(data, name)) is not None}
    return write_reweighted(weighted, groups)


def _target_posterior(draws: Draws, target: pm.Model) -> xr.Dataset:
    values = free_values(draws, target, "target")
    values |= JointDensity(target).deterministics(values)
    arrays = {name: v.reshape(*draws.shape, *v.shape[1:]) for name, v in values.items()}
    index = {dim: draws.posterior[dim].values for dim in SAMPLE_DIMS}
    return labelled(target, arrays, SAMPLE_DIMS).assign_coords(index)
