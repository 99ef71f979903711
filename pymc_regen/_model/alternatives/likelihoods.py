"""The usual alternative to a likelihood, scaled so that the parameters keep their meaning."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_regen._model.alternatives import NotAskableError
from pymc_regen._model.edits.parameters import parameters_of
from pymc_regen._model.ratios.laws import family_of

_NU = 5.0
_LOGITS_A_PROBIT = 1.7  # The two curves then differ by under 0.01.


class Alternative(NamedTuple):
    """``law`` is a change for ``edit_model``."""

    name: str
    description: str
    law: Callable[..., Variable]


def other_likelihood(model: pm.Model, name: str) -> Alternative:
    rv = model[name]
    if hasattr(rv.type, "dims"):
        raise NotAskableError("a variable of pymc.dims cannot be given another distribution")
    family, extra = family_of(rv), f"{name}_dispersion"
    while extra in model.named_vars:
        extra += "_"
    if family == "Normal":
        return Alternative("Student-t", f"Student-t with ν = {_NU:g} and the same sd", _student)
    if family == "StudentT":
        return Alternative("normal", "normal with the same scale", _normal)
    if family == "Poisson":
        text = f"negative binomial with α = 1/{extra}², and {extra} ~ HalfNormal(1)"
        return Alternative("negative binomial", text, partial(_negative_binomial, extra))
    if family == "Exponential":
        text = f"gamma with the same mean, and a shape {extra} ~ LogNormal(0, 1)"
        return Alternative("gamma", text, partial(_gamma_of_exponential, extra))
    if family == "Gamma":
        return Alternative("log-normal", "log-normal with the same mean and sd", _log_normal)
    if family == "LogNormal":
        return Alternative("gamma", "gamma with the same mean and sd", _gamma)
    if family in ("Bernoulli", "Binomial"):
        return _other_link(model, rv, family == "Binomial")
    raise NotAskableError(f"no usual alternative to a {family} likelihood is known")


def _other_link(model: pm.Model, rv: Variable, counted: bool) -> Alternative:
    chance = parameters_of(rv)["p"]
    nodes = (v.owner for v in ancestors([chance], blockers=model.basic_RVs) if v.owner)
    links = {type(getattr(node.op, "scalar_op", None)).__name__ for node in nodes}
    if "Sigmoid" in links:
        text = f"a probit link, on the linear predictor over {_LOGITS_A_PROBIT}"
        return Alternative("probit link", text, _binomial_probit if counted else _probit)
    if links & {"Erf", "Erfc", "Erfcx"}:
        text = f"a logit link, on the linear predictor times {_LOGITS_A_PROBIT}"
        return Alternative("logit link", text, _binomial_logit if counted else _logit)
    raise NotAskableError("its probability has neither a logit nor a probit link")


def _student(mu: Variable, sigma: Variable) -> Variable:
    return pm.StudentT.dist(_NU, mu=mu, sigma=sigma * np.sqrt((_NU - 2) / _NU))


def _normal(mu: Variable, sigma: Variable) -> Variable:
    return pm.Normal.dist(mu, sigma)


def _negative_binomial(extra: str, mu: Variable) -> Variable:
    return pm.NegativeBinomial.dist(mu=mu, alpha=pm.HalfNormal(extra, 1) ** -2)


def _gamma_of_exponential(extra: str, mu: Variable) -> Variable:
    shape = pm.LogNormal(extra, 0, 1)
    return pm.Gamma.dist(shape, shape / mu)


def _log_normal(alpha: Variable, scale: Variable) -> Variable:
    variance = pt.log1p(1 / alpha)
    return pm.LogNormal.dist(pt.log(alpha * scale) - variance / 2, pt.sqrt(variance))


def _gamma(mu: Variable, sigma: Variable) -> Variable:
    shape = 1 / pt.expm1(sigma**2)
    return pm.Gamma.dist(shape, shape * pt.exp(-mu - sigma**2 / 2))


def _as_probit(logit: Variable) -> Variable:
    """The logit of Φ, which stays finite where Φ itself rounds to one."""
    score, normal = logit / _LOGITS_A_PROBIT, pm.Normal.dist()
    return pm.logcdf(normal, score, warn_rvs=False) - pm.logcdf(normal, -score, warn_rvs=False)


def _as_logit(p: Variable) -> Variable:
    return -_LOGITS_A_PROBIT * np.sqrt(2) * pt.erfcinv(2 * pt.clip(p, 1e-300, 1 - 1e-16))


def _probit(logit_p: Variable) -> Variable:
    return pm.Bernoulli.dist(logit_p=_as_probit(logit_p))


def _binomial_probit(n: Variable, logit_p: Variable) -> Variable:
    return pm.Binomial.dist(n, logit_p=_as_probit(logit_p))


def _logit(p: Variable) -> Variable:
    return pm.Bernoulli.dist(logit_p=_as_logit(p))


def _binomial_logit(n: Variable, p: Variable) -> Variable:
    return pm.Binomial.dist(n, logit_p=_as_logit(p))
