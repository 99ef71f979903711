"""Priors whose normalising constants PyMC gets wrong, and marginal likelihoods with them."""

from collections.abc import Container

import pymc as pm

from pymc_regen._bridge.joint_density import improper_priors, misnormalised_lkj
from pymc_regen._bridge.normalisation import unnormalised_priors
from pymc_regen._display import listing
from pymc_regen._problems import Problem, problem


def prior_constant_problems(model: pm.Model, among: Container[str]) -> list[Problem]:
    """What may be wrong with the constants of the priors named."""
    cut = [name for name in unnormalised_priors(model) if name in among]
    return _problems(cut, [name for name in misnormalised_lkj(model) if name in among])


def normalisation_problems(model: pm.Model, target: pm.Model) -> list[Problem]:
    """Warnings about priors that do not integrate to one, by a factor that does not cancel."""
    cut = sorted(set(unnormalised_priors(model)) ^ set(unnormalised_priors(target)))
    ours, theirs = misnormalised_lkj(model), misnormalised_lkj(target)
    return _problems(cut, [name for name in ours | theirs if ours.get(name) != theirs.get(name)])


def check_improper_priors_cancel(model: pm.Model, target: pm.Model) -> None:
    """Refuse a Bayes factor that depends on the arbitrary constant of an improper prior."""
    ours, theirs = improper_priors(model), improper_priors(target)
    if differing := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
        raise ValueError(
            f"The Bayes factor is not defined: the prior of {listing(differing, 12)} is improper, "
            "and not the same in both models, so its arbitrary constant does not cancel. Give it "
            "a proper prior."
        )


def _problems(cut: list[str], lkj: list[str]) -> list[Problem]:
    problems = []
    if cut:
        cause = f"A transform may cut the prior of {listing(cut)}, which PyMC does not scale back"
        problems.append(problem("prior_constant", cut, cause, "add the constant as a Potential"))
    if lkj:
        cause = f"PyMC 5 inverts the normalising constant of the LKJ prior of {listing(lkj)}"
        problems.append(problem("prior_constant", lkj, cause, "use PyMC 6"))
    return problems
