"""The target's marginal likelihood over the base's, on whichever route."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_regen._answering.path import join_along_a_path
from pymc_regen._answering.policy import Policy
from pymc_regen._estimators.ratio import Weights
from pymc_regen._estimators.reverse_logistic import NotConnectedError
from pymc_regen._importance.bayes_factor import between_runs, mean_weight_problems
from pymc_regen._importance.common_space import shared_variables
from pymc_regen._importance.normalising import Correction, Interval
from pymc_regen._importance.runs import Run
from pymc_regen._importance.weighted import WeightedDraws
from pymc_regen._problems import Problem
from pymc_regen._types import Array


class Evidence(NamedTuple):
    """The logarithm of the ratio, for the densities as they are written.

    Its error has two parts: ``shared``, a residual for each tour of the base run, and ``added``,
    the independent residuals of any new runs. ``problems`` are those of this estimate alone.
    """

    value: float
    shared: Array
    added: Array
    se: float
    interval: Interval
    problems: list[Problem]


def log_evidence(
    base: Run, answer: WeightedDraws, policy: Policy, rng: np.random.Generator, show: bool
) -> Evidence:
    """A new run is compared with the base by bridges to their re-entry densities, whose draws cost
    no sampling, or else by runs in between."""
    tours = base.draws.tours
    if answer.route != "sample":
        weights = Weights(tours, answer.by_base_draw())
        estimate = weights.log_mean_weight()
        problems = [] if answer.parents is not None else mean_weight_problems(weights, estimate)
    elif not policy.bridges:
        estimate, problems = join_along_a_path(base, answer.run, rng, show, policy.least_overlap)
    else:
        factor = between_runs(base, answer.run, Correction())
        errors = np.zeros(len(tours)), np.array([factor.log_se]), factor.log_se
        bridged = Evidence(factor.log_estimate, *errors, factor.log_interval, factor.problems)
        shared = shared_variables(base.flat, answer.run.flat)
        same_variables = len(shared) == len(base.values) == len(answer.values)
        if same_variables and any(p.kind == "poor_overlap" for p in factor.problems):
            with suppress(NotConnectedError):
                return log_evidence(base, answer, replace(policy, bridges=False), rng, show)
        return bridged
    shared_part, added = np.split(estimate.residuals[:, 0], [len(tours)])
    lower, upper = (limit.item() for limit in estimate.interval())
    return Evidence(
        estimate.value.item(), shared_part, added, estimate.se.item(), (lower, upper), problems
    )
