"""Separate a model's top-level priors, which the user chose, from its latent variables."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

_PRODUCTS = ("Mul", "Dot", "Dot22", "Einsum", "XDot")
#: Operations through which standard noise stays standard noise, or a fixed mixture of it.
_LINEAR = {"DimShuffle", "Reshape", "Join", "CumOp", "Identity", "ViewOp", "Cast"}
_LINEAR |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "SpecifyShape"}
_LINEAR |= {"DeepCopyOp", *_PRODUCTS}


def top_level_priors(model: pm.Model) -> list[str]:
    """The free variables without random parents, except imputed data and `scaled_noise`."""
    return [name for name, is_noise in _without_parents(model).items() if not is_noise]


def scaled_noise(model: pm.Model) -> list[str]:
    """The arrays of standard noise that a free scale multiplies, as in a non-centred model.

    They have no random parents, but are latent variables rather than choices of prior.
    """
    return [name for name, is_noise in _without_parents(model).items() if is_noise]


def centred_scales(model: pm.Model) -> list[str]:
    """The bounded free variables that set the distribution of a continuous free array.

    Each may make a funnel, as the sd of the effects does in a centred model.
    """
    free = set(model.free_RVs)
    arrays = [rv for rv in model.free_RVs if rv.ndim and "float" in rv.dtype]
    parents = {v for rv in arrays for v in ancestors(rv.owner.inputs, blockers=free)}
    bounded = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
    return [rv.name for rv in bounded if rv in parents]


def sharing_effects(model: pm.Model) -> dict[str, str]:
    """Group the observed variables that depend on a common array-valued free variable.

    Returns, for each observed variable, the name of the first one in its group.
    """
    arrays, free = {rv for rv in model.free_RVs if rv.ndim}, set(model.free_RVs)
    read = {rv.name: arrays & set(ancestors([rv], blockers=free)) for rv in model.observed_RVs}
    leaders: dict[str, str] = {}
    for name, own in read.items():
        leaders[name] = next((leaders[other] for other in leaders if read[other] & own), name)
    return leaders


def _without_parents(model: pm.Model) -> dict[str, bool]:
    """For each free variable without random parents, whether it is `scaled_noise`."""
    random = set(model.basic_RVs)
    observed = {rv.name for rv in model.observed_RVs}
    clients: dict[Variable, list[Apply]] = defaultdict(list)
    for node in toposort(model.basic_RVs + model.potentials):
        for variable in node.inputs:
            clients[variable].append(node)
    scales = {rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None}

    def is_top_level(rv: Variable) -> bool:
        imputed = rv.name.removesuffix("_unobserved") + "_observed" in observed
        if imputed and rv.name.endswith("_unobserved"):
            return False
        return not random.intersection(ancestors(rv.owner.inputs, blockers=random))

    return {
        rv.name: _is_standard_array(rv) and _is_scaled(rv, clients, scales - {rv}, random)
        for rv in filter(is_top_level, model.free_RVs)
    }


def _kind(node: Apply) -> str:
    op = node.op
    return type(getattr(op, "scalar_op", getattr(op, "core_op", op))).__name__


def _is_standard_array(rv: Variable) -> bool:
    """Whether a variable has several elements, and only constants 0 and 1 as location and scale."""
    is_bounded = _kind(rv.owner).startswith(("Dirichlet", "Beta", "Uniform"))
    if is_bounded or all(length == 1 for length in rv.type.shape):
        return False
    op = rv.owner.op
    parameters = op.dist_params(rv.owner) if hasattr(op, "dist_params") else rv.owner.inputs
    if "StudentT" in _kind(rv.owner):
        parameters = parameters[1:]  # the degrees of freedom
    if "ZeroSum" in _kind(rv.owner):
        parameters = parameters[:1]  # the scale; the other is the shape
    leaves = [v for v in ancestors(parameters) if not v.owner and hasattr(v.type, "dtype")]
    return all(isinstance(v, Constant) and np.isin(v.data, (0, 1)).all() for v in leaves)


def _is_scaled(
    noise: Variable,
    clients: Mapping[Variable, list[Apply]],
    scales: set[Variable],
    random: set[Variable],
) -> bool:
    """Whether ``noise``, after any linear operations, is multiplied by one of the ``scales``."""
    pending = [noise]
    while pending:
        variable = pending.pop()
        for node in clients.get(variable, ()):
            others = [v for v in node.inputs if v is not variable]
            if _kind(node) in _PRODUCTS and scales.intersection(ancestors(others, blockers=random)):
                return True
            if _kind(node) in _LINEAR and not random.intersection(node.outputs):
                pending += node.outputs
    return False
