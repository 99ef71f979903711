"""``rg.what_if``: what another prior, likelihood or data set would have said."""

import json
import logging

import numpy as np

from pymc_regen._compat import Trace
from pymc_regen._importance.normalising import seeded_by
from pymc_regen._importance.result import as_trace
from pymc_regen._importance.runs import Run
from pymc_regen._importance.weighing import check_comparable, sampled_model
from pymc_regen._model.models import ModelLike, is_model
from pymc_regen._problems import warn
from pymc_regen._sampling.arguments import seed_of
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace import format as fmt
from pymc_regen._trace.read import Draws
from pymc_regen._types import Seed
from pymc_regen._workflows.choose_route import Inquiry, check_route
from pymc_regen._workflows.edit_model import Changes, Drop, apply_changes, prepared
from pymc_regen._workflows.evidence import stored_factor
from pymc_regen._workflows.routes import Route, TargetMcse

_log = logging.getLogger("pymc.regen")

_DONE = {
    "weights": "Weighed the draws as they are",
    "move": "Moved the draws and weighed them",
    "sample": "Sampled the target",
}


def what_if(
    data: Trace,
    changes: Changes = None,
    *,
    model: ModelLike | None = None,
    drop: Drop = None,
    route: Route = "auto",
    target_mcse: TargetMcse = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Trace:
    """Find what the posterior would be under another prior, likelihood or data set.

    It takes the cheapest of three routes that gives errors which can be trusted: weigh the draws
    as they are; move them by a fitted map and then weigh them; or sample the target.

    Parameters
    ----------
    data : DataTree or InferenceData
        A trace from any sampler. Without regeneration indicators, errors are from batch means.
    changes : dict or model, optional
        New distributions or data by name, as in :func:`edit_model`, or any second model.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled, by default the one in context. It is not changed.
    drop : dict, optional
        From observed variables to the observations to leave out, as in :func:`edit_model`.
    route : {"auto", "weights", "move", "sample"}, default "auto"
        Insist on one route, with a warning if its answer is in doubt.
    target_mcse : float or dict, optional
        Go on until the standard error of every mean, or of those named, is at most this. A run of
        :func:`sample` is extended for that; for any other, the target is sampled.
    random_seed : int or Generator, optional
        Fixes the result. By default the same trace always gives the same one.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    DataTree or InferenceData
        As from :func:`reweight`. Its ``attrs`` have the ``route`` that was taken and the
        ``reason``. :func:`shift` compares it with the run, and :func:`bayes_factor` reads the
        factor that comes with it.

    Warns
    -----
    RegenWarning
        If no route gave an answer that can be trusted, with the cause.

    References
    ----------
    - Tan, Doss and Hobert (2015), https://doi.org/10.1080/10618600.2014.929523

    Examples
    --------
    >>> with model:
    ...     other = rg.what_if(idata, {"tau": pm.HalfNormal.dist(0.1)})
    ...     fewer = rg.what_if(idata, drop={"y": county == 7})
    >>> rg.summary(other)
    >>> rg.shift(other)
    """
    if changes is None and drop is None:
        raise TypeError(
            'Say what is to change, as in what_if(idata, {"tau": pm.HalfNormal.dist(1)}).'
        )
    inquiry = open_inquiry(data, changes, model, drop, route, random_seed, progressbar, target_mcse)
    answer = inquiry.answer(route)
    reason = (
        "; ".join(inquiry.reasons) or f"plain weights leave {answer.efficiency:.0%} of the draws"
    )
    _log.info("%s: %s.", _DONE[answer.route], reason)
    warn(run_problems(answer.weighted))

    facts = {fmt.ROUTE_ATTR: answer.route, fmt.REASON_ATTR: reason}
    factor = json.dumps(stored_factor(inquiry, answer))
    stats = answer.weighted.stats.assign_attrs(facts | {fmt.FACTOR_ATTR: factor})
    result = as_trace(
        Draws(answer.weighted.posterior, stats),
        inquiry.target,
        [data],
        inquiry.run.draws,
        answer.values,
        answer.run.trace,
    )
    result.attrs.update(facts)
    return result


def open_inquiry(
    data: Trace,
    changes: Changes,
    model: ModelLike | None,
    drop: Drop,
    route: Route,
    random_seed: Seed,
    show: bool,
    target_mcse: TargetMcse = None,
) -> Inquiry:
    """Check everything that can be checked before any long work."""
    check_route(route)
    model = sampled_model(model, changes)
    run = read_run(data, model)
    target = changes if is_model(changes) and not drop else apply_changes(model, changes, drop)
    rng = (
        seeded_by(run.values)
        if random_seed is None
        else np.random.default_rng(seed_of(random_seed))
    )
    flat = prepared(target)
    check_comparable(run.flat, flat)
    return Inquiry(run, flat, rng, show, target_mcse)


def read_run(data: Trace, model: ModelLike) -> Run:
    if isinstance(data, list | tuple):
        raise TypeError("Pass one trace. To pool runs of several models, use rg.reweight.")
    run = Run.read(data, model)
    if run.problems:
        raise ValueError(f"This is not the model that was sampled. {run.problems[0]}")
    return run
