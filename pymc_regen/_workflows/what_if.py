"""``rg.what_if``: the posterior under another prior, likelihood or data set."""

import json
import logging
from contextlib import nullcontext
from dataclasses import replace
from typing import get_args

from pymc_regen._answering.new_run import TargetMcse
from pymc_regen._answering.policy import ONE_QUESTION, ONE_UPDATE, Policy
from pymc_regen._answering.precision import LABEL, answer_precisely
from pymc_regen._answering.reweighter import Reweighter, read_run, seed_for
from pymc_regen._compat import Trace
from pymc_regen._importance.bayes_factor import BayesFactor, as_stored, observations_differ
from pymc_regen._importance.normalising import Correction, bayes_factor_correction
from pymc_regen._importance.pairing import is_answer
from pymc_regen._importance.result import as_trace
from pymc_regen._importance.weighing import sampled_model
from pymc_regen._importance.weighted import Route, WeightedDraws
from pymc_regen._locking import one_at_a_time
from pymc_regen._model.edits.apply import doubts_about
from pymc_regen._model.edits.edit import Add, Changes, Drop, Edit, Powers
from pymc_regen._model.edits.template import borrowed
from pymc_regen._model.flat_model import FlatModel, flat_model
from pymc_regen._model.models import ModelLike, pymc_model, takes_a_fit
from pymc_regen._problems import warn
from pymc_regen._sampling.arguments import core_count
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace import format as fmt
from pymc_regen._trace.read import Draws
from pymc_regen._types import Seed

_log = logging.getLogger("pymc.regen")

_ROUTE_MESSAGES = {
    "weights": "Reweighted the existing draws",
    "move": "Transported the draws and pooled them with new draws of the target",
    "sample": "Sampled the target",
}


@one_at_a_time
@takes_a_fit
def what_if(
    data: Trace,
    changes: Changes = None,
    *,
    model: ModelLike | None = None,
    drop: Drop = None,
    add: Add = None,
    weights: Powers = None,
    route: Route = "auto",
    target_mcse: TargetMcse = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Trace:
    """Estimate the posterior under another prior, likelihood or data set.

    It takes the cheapest of three routes whose errors can be trusted. ``"weights"`` reweights the
    existing draws. ``"move"`` transports them through a fitted map and pools them with a few new
    draws of the target, which bounds every weight. ``"sample"`` samples the target afresh.

    Parameters
    ----------
    data : DataTree or InferenceData
        A trace from any sampler. Without regeneration indicators, errors are from batch means.
        Or an earlier answer, with its changed model as ``model``: a chain of such calls updates a
        posterior as data arrive, and draws afresh when the relative ESS has fallen too low. A
        fitted MMM or CausalPy experiment stands for both its trace and ``model``.
    changes : dict or model, optional
        New distributions or data by name, as in :func:`edit_model`, or any second model.
    model : pymc.Model or a library's model, optional
        The model that was sampled, by default the one in context. It is not changed.
    drop, add, weights
        Observations to leave out, terms to add, and powers of the likelihood, as in
        :func:`edit_model`.
    route : {"auto", "weights", "move", "sample"}, default "auto"
        Force one route, with a warning if its answer is in doubt.
    target_mcse : float or dict, optional
        Continue until the standard error of every mean, or of those named, is at most this. A run
        of :func:`sample` is extended for that; for any other, the target is sampled.
    cores : int, optional
        How many chains of a new run are made at once, as in :func:`sample`. By default one, so that
        no other process is started. The result does not depend on it.
    random_seed : int or Generator, optional
        Fixes the result. By default the same trace always gives the same one.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    DataTree or InferenceData
        As from :func:`reweight`. Its ``attrs`` have the ``route`` that was taken and the
        ``reason``. :func:`shift` compares it with the run, and :func:`bayes_factor` reads the
        Bayes factor that is stored in it.

    Warns
    -----
    RegenWarning
        If no route gave an answer that can be trusted, with the cause.

    See Also
    --------
    scenarios : Several changes at once, as a table of estimates.
    reweight : Importance weights alone, also from several traces or from log density ratios.
    edit_model : The changed model itself, with no inference.
    shift : How far the posterior means have changed.

    References
    ----------
    - Tan, Doss and Hobert (2015), https://doi.org/10.1080/10618600.2014.929523
    - Paananen, Piironen, Bürkner and Vehtari (2021), https://doi.org/10.1007/s11222-020-09982-2

    Examples
    --------
    >>> with model:
    ...     other = rg.what_if(idata, {"tau": pm.HalfNormal.dist(0.1)})
    ...     fewer = rg.what_if(idata, drop={"y": county == 7})
    ...     half = rg.what_if(idata, weights={"y": 0.5})
    >>> rg.summary(other)
    >>> rg.shift(other)
    """
    if changes is None and drop is None and add is None and weights is None:
        raise TypeError(
            'Say what is to change, as in what_if(idata, {"tau": pm.HalfNormal.dist(1)}).'
        )
    check_route(route)
    cores = 1 if cores is None else core_count(cores)
    model = sampled_model(model, changes)
    edit = Edit.of_question(pymc_model(model), changes) + Edit.of(None, drop, add, weights)
    # In a chain of updates each step has a new model. Reuse a template's graphs, as building
    # them again would be slow.
    with borrowed(model) if is_answer(data) else nullcontext(flat_model(model)) as flat:
        run = read_run(data, flat)
        engine = Reweighter(run, seed_for(run, random_seed), show=progressbar, cores=cores)
        return _answer(engine, flat_model(model), edit, route, target_mcse)


def _answer(
    engine: Reweighter, user_model: FlatModel, edit: Edit, route: Route, target_mcse: TargetMcse
) -> Trace:
    """Estimate the edited model's posterior, and return it as a trace with its Bayes factor.

    ``user_model`` is the model that the user passed. The run may hold a template in its place.
    """
    run, policy = engine.run, ONE_UPDATE if is_answer(engine.run.trace) else ONE_QUESTION
    user_model.shapes = run.flat.shapes  # They are slow to find, and the same in both.
    target = engine.targets.asked(edit, policy, user_model)
    engine, answer = answer_precisely(engine, target, policy, route, target_mcse)
    doubts = run.problems + doubts_about(user_model, edit)
    answer = replace(answer, found=answer.found + doubts)
    try:
        factor = as_stored(bayes_factor_of(engine, target.model, answer, policy))
    except (ValueError, RuntimeError) as error:  # The posterior is valid without a factor.
        factor = {"error": str(error)}
    # The factor comes first, as fresh draws are no longer tied to the run by their weights.
    if route == "auto" and (fresh := engine.renewed(answer, target, policy, target_mcse)):
        answer = replace(fresh, found=fresh.found + doubts)
    _log.info("%s: %s.", _ROUTE_MESSAGES[answer.route], answer.reason)
    weighted, values = answer.stored()
    warn(run_problems(weighted))

    route_attrs = {fmt.ROUTE_ATTR: answer.route, fmt.REASON_ATTR: answer.reason}
    stored = {fmt.FACTOR_ATTR: json.dumps(factor), fmt.FIRST_DRAWS_ATTR: run.usual_draws}
    stats = weighted.stats.assign_attrs(route_attrs | stored)
    draws = Draws(weighted.posterior, stats)
    result = as_trace(draws, target.model, [run.trace], engine.run.draws, values, answer.run.trace)
    result.attrs.update(route_attrs)
    return result


def check_route(route: str) -> None:
    if route not in get_args(Route):
        raise ValueError(f"route must be 'auto', 'weights', 'move' or 'sample', not {route!r}.")


def bayes_factor_of(
    engine: Reweighter,
    target: FlatModel | None,
    answer: WeightedDraws,
    policy: Policy,
    normalise: bool = True,
    label: str = LABEL,
) -> BayesFactor:
    """Return the Bayes factor of an answer's target over the sampled model.

    Pass None as ``target`` if no prior's normalising constant needs a correction.
    """
    base, rng, same_draws = engine.run, engine.rng("masses"), answer.route == "weights"
    correction = Correction()
    if target is not None:
        correction = bayes_factor_correction(
            base.flat, target, rng, normalise, same_draws=same_draws
        )
    evidence = engine.log_evidence(answer, label, policy)
    problems = (
        answer.found if answer.route == "sample" else base.problems_of_draws + answer.problems()
    )
    return BayesFactor(
        *correction.apply(evidence.value, evidence.se, evidence.interval),
        list(dict.fromkeys(correction.problems + base.problems + problems + evidence.problems)),
        " and ".join(dict.fromkeys([base.draws.method, answer.run.draws.method])),
        correction.notes,
        answer.route,
        target is not None and observations_differ(base.flat, target),
    )
