"""Bayes factors with standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pymc_regen._bridge.flat_model import flat_model
from pymc_regen._bridge.models import is_model
from pymc_regen._compat import Trace, group_names
from pymc_regen._display import Report, Rows, with_error
from pymc_regen._problems import Problem, located, warn
from pymc_regen._reweight.marginal_likelihood import bridge
from pymc_regen._reweight.normalising import (
    HALF_WIDTH,
    Correction,
    note_rows,
    of_bayes_factor,
    seeded_by,
)
from pymc_regen._reweight.runs import Run, seed_problems
from pymc_regen._reweight.weighing import Models, Target, sampled_model, weigh
from pymc_regen._summaries.column_checks import estimate_problems
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import Draws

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
    corrections : list of str
        The priors that were scaled to a mass of one, and what that added to the logarithm.
    """

    log_estimate: float
    log_se: float
    log_interval: tuple[float, float]
    problems: list[Problem]
    method: str
    corrections: list[str] = field(default_factory=list)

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
        return [("errors", self.method), *note_rows(self.corrections)]


def bayes_factor(
    data: Trace | Sequence[Trace],
    target: Target | Trace,
    *,
    model: Models = None,
    log_constants: ArrayLike | None = None,
    first_stage: Sequence[Trace] | None = None,
    normalise: bool = True,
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
    normalise : bool, default True
        Whether to scale priors to a mass of one where PyMC does not, as when ``ordered`` cuts one
        or its constant is left out. Otherwise the densities count as written. Potentials always do.

    Returns
    -------
    BayesFactor
        With ``estimate``, ``se``, ``log_estimate``, ``log_se``, ``log_interval``,
        ``corrections`` and ``problems``. Above one favours the target.

    Raises
    ------
    ValueError
        If a prior is improper and not the same in both models, or if one trace is to serve two
        priors that lie on different surfaces.

    Warns
    -----
    RegenWarning
        If the error cannot be trusted, with the cause.
    """
    if group_names(target):
        result = _between_runs(data, target, model, normalise)
    else:
        draws = weigh(data, target, model, log_constants, first_stage, normalise)
        result = _from_weights(draws, _correction(draws, target, model, normalise))
    warn(result.problems)
    return result


def _correction(draws: Draws, target: Target, model: Models, normalise: bool) -> Correction:
    """Log ratios are of normalised densities already. A list's first model is the denominator."""
    if isinstance(model, list | tuple):
        model = model[0]
    elif not is_model(target):
        return Correction()
    other = flat_model(target) if is_model(target) else None
    rng = seeded_by({"weights": np.asarray(draws.weights.log_weights)})
    return of_bayes_factor(flat_model(sampled_model(model, target)), other, rng, normalise)


def _from_weights(draws: Draws, correction: Correction) -> BayesFactor:
    estimate = draws.weights.log_mean_weight()
    value, se, lower, upper = (
        x.item() for x in (estimate.value, estimate.se, *estimate.interval())
    )
    problems = run_problems(draws)
    if not problems and se > _ROUNDING_ERROR:
        problems = estimate_problems(estimate, ["the weights"])
    corrected = correction.apply(value, se, (lower, upper))
    return BayesFactor(*corrected, correction.problems + problems, draws.method, correction.notes)


def _between_runs(data: Trace, other: Trace, models: Models, normalise: bool) -> BayesFactor:
    if not isinstance(models, list | tuple) or len(models) != 2:
        raise TypeError("To compare two traces, pass their two models: model=[model, target].")
    runs = first, second = Run.read(data, models[0]), Run.read(other, models[1])
    rng = seeded_by(first.values)
    correction = of_bayes_factor(first.flat, second.flat, rng, normalise, same_draws=False)
    base, target = (bridge(run, Correction()) for run in runs)
    value, se = target.estimate - base.estimate, math.hypot(base.se, target.se)
    corrected = correction.apply(value, se, (value - HALF_WIDTH * se, value + HALF_WIDTH * se))
    problems = located("Model", base.problems) + located("Target", target.problems)
    problems += correction.problems + seed_problems(runs)
    method = " and ".join(dict.fromkeys([base.method, target.method]))
    return BayesFactor(*corrected, problems, method, correction.notes)
