"""Bayes factors with standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_regen._bridge.models import is_model, pymc_model
from pymc_regen._compat import Trace, group_names
from pymc_regen._display import Report, Rows, with_error
from pymc_regen._problems import Problem, warn
from pymc_regen._reweight.constant_checks import (
    check_improper_priors_cancel,
    normalisation_problems,
)
from pymc_regen._reweight.marginal_likelihood import compare_runs
from pymc_regen._reweight.weighing import Models, Target, sampled_model, weigh
from pymc_regen._summaries.column_checks import estimate_problems
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import Draws, read

_ROUNDING_ERROR = 1e-8


@dataclass(frozen=True, repr=False)
class BayesFactor(Report):
    """The target's marginal likelihood over the sampled model's.

    Attributes
    ----------
    log_estimate, log_se : float
        The logarithm of the factor, and its Monte Carlo standard error.
    log_interval : tuple of float
        A 95% confidence interval for that logarithm.
    problems : list of Problem
        Why not to trust the error; empty if all is well.
    method : str
        Whether the error is regenerative or from batch means.
    """

    log_estimate: float
    log_se: float
    log_interval: tuple[float, float]
    problems: list[Problem]
    method: str

    @property
    def estimate(self) -> float:
        """The factor itself, which can overflow where its logarithm does not."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_estimate))

    @property
    def se(self) -> float:
        """The standard error of the factor itself."""
        return self.log_se and self.estimate * self.log_se

    def _contents(self) -> tuple[str, Sequence[tuple[str, str]], Sequence[str]]:
        if not np.isfinite(self.log_se):
            rows = [("factor", "could not be estimated")]
        elif abs(self.log_estimate) < 700:
            rows = [("factor", with_error(self.estimate, self.se))]
        else:  # beyond floating point
            rows = [("factor", f"about 1e{self.log_estimate / np.log(10):+.0f}")]
        if np.isfinite(self.log_se):
            rows.append(("log factor", with_error(self.log_estimate, self.log_se)))
        return "Bayes factor, target over model", rows, self.problems

    def _details(self) -> Rows:
        return [("errors", self.method)]


def bayes_factor(
    data: Trace | Sequence[Trace],
    target: Target | Trace,
    *,
    model: Models = None,
    log_constants: ArrayLike | None = None,
    first_stage: Sequence[Trace] | None = None,
) -> BayesFactor:
    """Estimate the Bayes factor of a target over the sampled model, with its standard error.

    Parameters
    ----------
    data : DataTree or InferenceData, or a list of them
        As in :func:`reweight`. With a list, the factor is over the first model.
    target : pymc.Model, array, callable or trace
        As in :func:`reweight`; log ratios must be of normalised priors and likelihoods. Or a
        trace of the target, with ``model=[model, target_model]``: the two may then have
        different parameters, and are compared as by :func:`log_marginal_likelihood`.
    model, log_constants, first_stage
        As in :func:`reweight`.

    Returns
    -------
    BayesFactor
        With ``estimate``, ``se``, ``log_estimate``, ``log_se``, ``log_interval`` and
        ``problems``. Above one favours the target.

    Raises
    ------
    ValueError
        If a prior is improper and not the same in both models.

    Warns
    -----
    RegenWarning
        If the error cannot be trusted, with the cause.
    """
    if group_names(target):
        result = _between_runs(data, target, model)
    else:
        problems = []
        if is_model(target):
            first = model[0] if isinstance(model, list | tuple) and model else model
            base, other = pymc_model(sampled_model(first, target)), pymc_model(target)
            check_improper_priors_cancel(base, other)
            problems = normalisation_problems(base, other)
        result = _from_weights(weigh(data, target, model, log_constants, first_stage), problems)
    warn(result.problems)
    return result


def _from_weights(draws: Draws, model_problems: list[Problem]) -> BayesFactor:
    estimate = draws.weights.log_mean_weight()
    value, se, lower, upper = (
        x.item() for x in (estimate.value, estimate.se, *estimate.interval())
    )
    problems = run_problems(draws)
    if not problems and se > _ROUNDING_ERROR:
        problems = estimate_problems(estimate, ["the weights"])
    return BayesFactor(value, se, (lower, upper), model_problems + problems, draws.method)


def _between_runs(data: Trace, other: Trace, models: Models) -> BayesFactor:
    if not isinstance(models, list | tuple) or len(models) != 2:
        raise TypeError("To compare two traces, pass their two models: model=[model, target].")
    value, se, problems = compare_runs(data, other, *models)
    half_width = float(special.ndtri(0.975)) * se
    method = " and ".join(dict.fromkeys(read(trace).method for trace in (data, other)))
    return BayesFactor(value, se, (value - half_width, value + half_width), problems, method)
