"""The Bayes factor that comes with an answer, on whichever route."""

from dataclasses import replace

import numpy as np

from pymc_regen._estimators.reverse_logistic import NotConnectedError
from pymc_regen._importance.bayes_factor import (
    BayesFactor,
    as_stored,
    between_runs,
    from_estimate,
    from_weights,
    observations_differ,
)
from pymc_regen._importance.common_space import shared_variables
from pymc_regen._importance.normalising import Correction, of_bayes_factor, seeded_by
from pymc_regen._importance.runs import Run
from pymc_regen._trace.upgrade import Json
from pymc_regen._workflows.between import join_along_a_path
from pymc_regen._workflows.choose_route import Inquiry
from pymc_regen._workflows.routes import Answer


def factor_of(inquiry: Inquiry, answer: Answer, normalise: bool = True) -> BayesFactor:
    base, target = inquiry.run, inquiry.target
    rng = seeded_by(answer.values)
    same_draws = answer.route == "weights"
    correction = of_bayes_factor(base.flat, target, rng, normalise, same_draws=same_draws)
    if answer.route == "sample":
        factor = _joined(base, answer.run, correction, rng, inquiry.show)
    else:
        factor = from_weights(answer.weighted, correction)
    return replace(factor, route=answer.route, predictive=observations_differ(base.flat, target))


def stored_factor(inquiry: Inquiry, answer: Answer) -> Json:
    """The factor or, where there is none, the reason. The posterior is an answer either way."""
    try:
        return as_stored(factor_of(inquiry, answer))
    except (ValueError, RuntimeError) as error:
        return {"error": str(error)}


def _joined(
    base: Run, end: Run, correction: Correction, rng: np.random.Generator, show: bool
) -> BayesFactor:
    """Through each run's own re-entry density, whose draws cost no sampling, or else by a path."""
    factor = between_runs(base, end, correction)
    shared = shared_variables(base.flat, end.flat)
    same_variables = len(shared) == len(base.values) == len(end.values)
    if not (same_variables and any(p.kind == "poor_overlap" for p in factor.problems)):
        return factor
    try:
        estimate, problems = join_along_a_path(base, end, rng, show)
    except NotConnectedError:
        return factor
    return from_estimate(estimate, correction, problems, factor.method)
