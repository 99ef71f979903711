"""The log weights that take runs to a target."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_regen._bridge.joint_density import JointDensity
from pymc_regen._compat import Trace
from pymc_regen._reweight.model_checks import (
    check_same_data,
    check_same_variables,
    checked,
    free_values,
    identity_problems,
    log_density,
    support_problems,
)
from pymc_regen._summaries.per_draw import one_per_draw
from pymc_regen._trace.read import Draws, read
from pymc_regen._trace.reweighted import with_weights

Target: TypeAlias = pm.Model | ArrayLike | Callable[[xr.Dataset], ArrayLike]
Models: TypeAlias = pm.Model | Sequence[pm.Model] | None


def weigh(
    data: Trace | Sequence[Trace],
    target: Target,
    model: Models,
    log_constants: ArrayLike | None,
    first_stage: Sequence[Trace] | None,
) -> Draws:
    """The draws of one run, or of several end to end, with their weights."""
    if isinstance(data, list | tuple):
        from pymc_regen._reweight.many_runs import weigh_runs

        return weigh_runs(data, target, model, log_constants, first_stage)
    if log_constants is not None or first_stage is not None or isinstance(model, list | tuple):
        raise ValueError("log_constants, first_stage and a list of models need a list of runs.")
    draws = read(data)
    if draws.reweighted:
        raise ValueError("This result is reweighted already. Reweight the original trace.")
    if not isinstance(target, pm.Model):
        ratios = target(draws.posterior) if callable(target) else target
        return with_weights(draws, checked(one_per_draw(ratios, draws, "The log ratios")))

    model = sampled_model(model, target)
    check_same_variables(model, target)
    check_same_data(data, model)
    base_density, target_density = JointDensity(model), JointDensity(target)
    base_logp = log_density(base_density, free_values(draws, model), sampled=True)
    values = free_values(draws, target, "target")
    log_weights = checked(log_density(target_density, values, sampled=False) - base_logp)
    problems = identity_problems(draws, model) + support_problems(
        [base_density], target_density, values
    )
    return with_weights(draws, log_weights, problems=problems)


def sampled_model(model: Any, target: pm.Model) -> pm.Model:
    """The model given, or the one in context unless that is the target."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None or model is target:
            raise TypeError("Pass model=, the model that was sampled, beside the target.")
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a PyMC model, not {type(model).__name__}.")
    return model
