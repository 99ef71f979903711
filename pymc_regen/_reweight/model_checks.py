"""Whether a trace, the model that made it, and a target belong together."""

import json
from collections.abc import Sequence

import numpy as np
import pymc as pm

from pymc_regen._bridge.flat_model import flat_model
from pymc_regen._bridge.joint_density import (
    JointDensity,
    Values,
    improper_priors,
    misnormalised_lkj,
    total,
)
from pymc_regen._bridge.model_data import data_arrays
from pymc_regen._bridge.normalisation import unnormalised_priors
from pymc_regen._bridge.support import beyond_support
from pymc_regen._compat import Trace, get_group
from pymc_regen._display import listing
from pymc_regen._trace.read import Draws
from pymc_regen._trace.state import RUN_ATTR
from pymc_regen._types import Array


def free_values(draws: Draws, model: pm.Model, role: str = "model") -> dict[str, Array]:
    """The draws of a model's free variables, which must all be there with the model's shapes."""
    names = [rv.name for rv in model.free_RVs]
    if missing := [name for name in names if name not in draws.posterior.data_vars]:
        raise ValueError(
            f"The trace has no draws of {listing(missing, 12)}, which the {role} needs. Pass the "
            "model that was sampled, and a trace with all of its free variables."
        )
    flat = flat_model(model)
    values, examples = {}, flat.constrain(np.zeros(flat.layout.size), names)
    for name in names:
        variable = draws.posterior[name]
        dims = model.named_vars_to_dims.get(name, ())
        order = [dim for dim in dims if dim in variable.dims]
        if len(order) == variable.ndim - 2:
            variable = variable.transpose("chain", "draw", *order)
        (values[name],) = Draws(variable.to_dataset(), draws.stats).values().values()
        if values[name].shape[1:] != (shape := examples[name].shape):
            raise ValueError(
                f"{name!r} has the shape {values[name].shape[1:]} in the trace but {shape} in the "
                f"{role}. Reweighting needs the same free variables with the same shapes."
            )
        for dim in order:
            _check_labels(name, dim, variable[dim].values, model.coords.get(dim), role)
    return values


def _check_labels(name: str, dim: str, held: Array, wanted: Sequence | None, role: str) -> None:
    """The same labels in another order would pair each draw with another's prior and data."""
    ours, theirs = list(map(str, held)), list(map(str, wanted or ()))
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise ValueError(
            f"The trace and the {role} order the labels of {dim!r}, in {name!r}, differently. "
            "Give both the same order."
        )


def check_same_variables(model: pm.Model, target: pm.Model) -> None:
    """Refuse a target whose free variables are not the model's."""
    ours, theirs = ({rv.name: rv for rv in m.free_RVs} for m in (model, target))
    sides = {
        "the target": [name for name in theirs if name not in ours],
        "the sampled model": [name for name in ours if name not in theirs],
    }
    if found := [f"only {side} has {listing(names, 12)}" for side, names in sides.items() if names]:
        raise ValueError(
            f"Reweighting needs the same free variables, but {' and '.join(found)}. Write both in "
            "one parameterisation, or sample both and pass the two traces to rg.bayes_factor."
        )
    flat_model(target).check_regenerable()
    if kinds := [n for n in ours if ("float" in ours[n].dtype) != ("float" in theirs[n].dtype)]:
        raise ValueError(
            f"{listing(kinds, 12)} is discrete in one model and continuous in the other, so their "
            "densities have no ratio. Sample the target itself."
        )


def check_same_data(data: Trace, model: pm.Model) -> None:
    """Refuse a model whose data are not those that the trace was sampled with."""
    for group, arrays in data_arrays(model).items():
        stored = get_group(data, group)
        for name, array in arrays.items():
            if stored is None or name not in stored.data_vars:
                continue
            then, now = np.ravel(stored[name].values), np.ravel(array)
            if now.dtype.kind not in "biuf" or then.dtype.kind not in "biuf":
                continue
            # Sorted, because the stored dimensions may have been transposed since.
            if stored[name].ndim > 1:
                then, now = np.sort(then), np.sort(now)
            if then.size != now.size or not np.allclose(then, now, 1e-6, 0, equal_nan=True):
                raise ValueError(
                    f"The model's data {name!r} are not those stored in the trace. Pass the model "
                    "as it was sampled, and put new data in a second model, the target."
                )


def identity_problems(draws: Draws, model: pm.Model) -> list[str]:
    """A warning if the trace records that it came from another model."""
    record = draws.stats.attrs.get(RUN_ATTR)
    if (
        not isinstance(record, str)
        or json.loads(record)["model"] == flat_model(model).fingerprint()
    ):
        return []
    return [
        "The model differs from the one that made this trace, so the weights may be wrong: pass "
        "the sampled model as model=, and the new one as the target."
    ]


def check_improper_priors_cancel(model: pm.Model, target: pm.Model) -> None:
    """Refuse a Bayes factor that depends on the arbitrary constant of an improper prior."""
    ours, theirs = improper_priors(model), improper_priors(target)
    if differing := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
        raise ValueError(
            f"The Bayes factor is not defined: the prior of {listing(differing, 12)} is improper, "
            "and not the same in both models, so its arbitrary constant does not cancel. Give it "
            "a proper prior."
        )


def normalisation_problems(model: pm.Model, target: pm.Model) -> list[str]:
    """Warnings about priors that do not integrate to one, by a factor that does not cancel."""
    problems = []
    if names := sorted(set(unnormalised_priors(model)) ^ set(unnormalised_priors(target))):
        problems.append(
            f"A transform may cut the prior of {listing(names)} in one model only, and PyMC does "
            "not scale it back to one: add the missing constant as a pm.Potential."
        )
    ours, theirs = misnormalised_lkj(model), misnormalised_lkj(target)
    if names := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
        problems.append(
            f"PyMC 5 inverts the normalising constant of the LKJ prior of {listing(names)}, so the "
            "factor is wrong unless eta is the same in both models: use PyMC 6."
        )
    return problems


def support_problems(
    bases: Sequence[JointDensity], target: JointDensity, values: Values
) -> list[str]:
    """A warning if the target reaches where none of the sampled models does."""
    names = beyond_support(bases, target, values)
    if not names:
        return []
    return [
        f"The target's support in {listing(names)} is wider than the sampled model's, so results "
        "ignore whatever mass lies beyond: sample the wider model and reweight to the narrower."
    ]


def log_density(density: JointDensity, values: Values, *, sampled: bool) -> Array:
    """The joint log density: finite if the model was ``sampled``, and otherwise perhaps -inf."""
    terms = density.terms(values)
    logp = total(terms.values(), len(values[density.priors[0]]))
    wrong = ~np.isfinite(logp) if sampled else ~(logp < np.inf)
    if not wrong.any():
        return logp
    names = listing([name for name, term in terms.items() if not np.isfinite(term[wrong]).all()])
    if sampled:
        raise ValueError(
            f"The model's log density of {names} is not finite at {wrong.sum()} draws, so it is "
            "not the model that was sampled. Were model and target swapped?"
        )
    raise ValueError(
        f"The target's log density of {names} is NaN or +inf at {wrong.sum()} draws. Check it "
        "with target.debug()."
    )


def checked(log_weights: Array) -> Array:
    """The log weights, if they define a distribution."""
    if wrong := np.count_nonzero(~(log_weights < np.inf)):
        raise ValueError(
            f"{wrong} of the log ratios are NaN or +inf. Use -inf for a draw that the target rules "
            "out."
        )
    if np.isneginf(log_weights).all():
        raise ValueError(
            "Every log ratio is -inf: the target rules out every draw. Sample the target itself."
        )
    return log_weights
