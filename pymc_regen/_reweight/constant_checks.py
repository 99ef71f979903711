"""Priors whose normalising constants PyMC gets wrong, and marginal likelihoods with them."""

from collections.abc import Container

import pymc as pm

from pymc_regen._bridge.joint_density import misnormalised_lkj
from pymc_regen._bridge.normalisation import unnormalised_priors
from pymc_regen._display import listing


def prior_constant_problems(model: pm.Model, among: Container[str]) -> list[str]:
    """What may be wrong with the constants of the priors named."""
    problems = []
    if names := [name for name in unnormalised_priors(model) if name in among]:
        problems.append(
            f"A transform may cut the prior of {listing(names)}, which PyMC does not scale back to "
            "one, so marginal likelihoods may be too low: add the missing constant as a Potential."
        )
    if names := [name for name in misnormalised_lkj(model) if name in among]:
        problems.append(
            f"PyMC 5 inverts the normalising constant of the LKJ prior of {listing(names)}, so "
            "marginal likelihoods are wrong: use PyMC 6."
        )
    return problems
