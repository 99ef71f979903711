"""Weights that take several runs, of different models, to one target."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_regen._bridge.joint_density import JointDensity
from pymc_regen._compat import Trace
from pymc_regen._estimators.reverse_logistic import (
    RunMixture,
    connected_groups,
    fit_mixture,
    name_groups,
)
from pymc_regen._estimators.tours import Tours
from pymc_regen._reweight.model_checks import (
    check_same_data,
    check_same_variables,
    checked,
    free_values,
    log_density,
    support_problems,
)
from pymc_regen._summaries.per_draw import one_per_draw
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import Draws, read
from pymc_regen._trace.reweighted import pool, with_weights
from pymc_regen._trace.state import RUN_ATTR
from pymc_regen._types import Array

#: With fewer tours in common, a ratio of two constants rests on a few of them.
_FEW_SHARED_TOURS = 10


def weigh_runs(
    data: Sequence[Trace],
    target: Any,
    models: Any,
    log_constants: ArrayLike | None,
    first_stage: Sequence[Trace] | None,
) -> Draws:
    """The runs end to end, with weights whose mean is the Bayes factor over the first model."""
    _check_arguments(data, target, models, log_constants, first_stage)
    densities = [JointDensity(model) for model in models]
    names = [f"run {run}" for run in range(len(data))]
    draws, log_densities = _evaluate(data, densities)
    sizes, slopes, terms = run_sizes(draws.tours), None, None
    if log_constants is not None:
        mixture = RunMixture(log_densities, sizes, np.asarray(log_constants, dtype=float))
        residuals = np.zeros((1, len(data)))
        problems = _contradictions(mixture, draws.tours)
    elif first_stage is None:
        mixture = fit_mixture(log_densities, sizes, names)
        slopes, terms = mixture.membership.T, mixture.influence()
        residuals = draws.tours.sum(terms)
        problems = link_problems(mixture, draws.tours, names)
    else:
        earlier, earlier_densities = _evaluate(first_stage, densities)
        _check_independent(draws, earlier)
        fitted = fit_mixture(earlier_densities, run_sizes(earlier.tours), names)
        mixture = RunMixture(log_densities, sizes, fitted.log_constants)
        residuals = earlier.tours.sum(fitted.influence())
        # A run's weights are proportional to its constant (eq. 2.20).
        slopes = np.repeat(np.asarray(np.linalg.qr(residuals, mode="r")).T, sizes, axis=0)
        problems = link_problems(fitted, earlier.tours, names)
        problems += [f"First stage: {text}" for text in run_problems(earlier)]

    problems += seed_problems([*data, *(first_stage or [])])
    if isinstance(target, pm.Model):
        density, values = JointDensity(target), free_values(draws, target, "target")
        log_target = log_density(density, values, sampled=False)
        problems += support_problems(densities, density, values)
    else:
        log_target = one_per_draw(target(draws.posterior), draws, "The target's log densities")
    log_weights = checked(log_target - mixture.log_base)
    weighted = with_weights(
        draws, log_weights, first_stage=slopes, first_stage_terms=terms, problems=problems
    )
    report = {
        "overlap": (("from_run", "to_run"), mixture.overlap),
        "log_constant": ("from_run", mixture.log_constants),
        "log_constant_covariance": (("from_run", "to_run"), residuals.T @ residuals),
    }
    return Draws(weighted.posterior, weighted.stats.assign(report))


def run_sizes(tours: Tours) -> Array:
    """The number of draws in each run."""
    return np.bincount(tours.run, tours.lengths).astype(int)


def leading_tours(tours: Tours, share: float) -> Array:
    """True for the first ``share`` of each chain's tours, which are independent of the rest."""
    counts = np.bincount(tours.chain)
    places = np.arange(len(tours)) - np.searchsorted(tours.chain, tours.chain)
    return places < np.minimum(np.round(share * counts), counts - 1)[tours.chain]


def weakly_linked(mixture: RunMixture, tours: Tours) -> list[Array]:
    """The groups of runs between which few tours are shared; one group if all is well."""
    rates = np.sqrt(np.bincount(tours.run) / mixture.sizes)
    # Long tours can hold many independent draws, and batches always do.
    rates = np.maximum(rates, 0.1)
    return connected_groups(mixture.shared_draws * np.outer(rates, rates) >= _FEW_SHARED_TOURS)


def link_problems(mixture: RunMixture, tours: Tours, names: Sequence[str]) -> list[str]:
    """A warning if the runs connect through so few draws that their ratios have no sure error."""
    groups = weakly_linked(mixture, tours)
    if len(groups) == 1:
        return []
    return [
        f"These groups of runs barely overlap, so the errors between them may be too small: "
        f"{name_groups(groups, names)}. Add runs that lie between them."
    ]


def seed_problems(traces: Sequence[Trace]) -> list[str]:
    """A warning if runs that must be independent were driven by the same random numbers."""
    attrs = [read(trace).stats.attrs for trace in traces]
    seeds = [json.loads(own[RUN_ATTR])["seed"] for own in attrs if RUN_ATTR in own]
    if len(set(seeds)) == len(seeds):
        return []
    return [
        "Some runs had the same random_seed, so their errors are correlated and the standard "
        "errors are wrong: give each run a seed of its own."
    ]


def _contradictions(mixture: RunMixture, tours: Tours) -> list[str]:
    """Under the right constants, each run is expected to have made as many draws as it did."""
    excess = mixture.membership.sum(axis=1) - mixture.sizes
    errors = np.linalg.norm(tours.centre(tours.sum(mixture.membership.T)), axis=0)
    if np.all(np.abs(excess) < 5 * errors + 3):
        return []
    return [
        "The draws contradict log_constants, so the results are biased: pass each model's log "
        "marginal likelihood, in order, or leave them out to have them estimated."
    ]


def _evaluate(data: Sequence[Trace], densities: Sequence[JointDensity]) -> tuple[Draws, Array]:
    """The pooled draws, and each model's log density at all of them."""
    runs = [read(trace) for trace in data]
    for trace, run, density in zip(data, runs, densities, strict=True):
        if run.reweighted:
            raise ValueError("One of the runs is reweighted already. Pass the original traces.")
        check_same_data(trace, density.model)
        log_density(density, free_values(run, density.model), sampled=True)
    shared = [n for n in runs[0].posterior.data_vars if all(n in r.posterior for r in runs)]
    sizes = {n: {run.posterior[n].shape[2:] for run in runs} for n in map(str, shared)}
    draws = pool(runs, [name for name, shapes in sizes.items() if len(shapes) == 1])
    _check_independent(*runs)
    rows = [log_density(d, free_values(draws, d.model), sampled=False) for d in densities]
    return draws, np.array(rows)


def _check_independent(*runs: Draws) -> None:
    """Refuse the same draws twice over."""
    seen = set()
    for run in runs:
        key = tuple((name, values.tobytes()) for name, values in run.values().items())
        if hash(key) in seen:
            raise ValueError(
                "The same draws were passed twice, which would make the errors too small. Every "
                "run, in both stages, needs a seed of its own."
            )
        seen.add(hash(key))


def _check_arguments(
    data: Sequence[Trace], target: Any, models: Any, log_constants: Any, first_stage: Any
) -> None:
    listed = isinstance(models, list | tuple) and all(isinstance(m, pm.Model) for m in models)
    if not (data and listed and len(models) == len(data)):
        raise TypeError(f"For a list of {len(data)} runs, pass model= a list of their models.")
    if not (isinstance(target, pm.Model) or callable(target)):
        raise TypeError(
            "For a list of runs, the target is a model, or a function that returns its log "
            "density from the pooled draws. A log ratio would not say over which run."
        )
    if log_constants is not None and first_stage is not None:
        raise ValueError("Give log_constants or first_stage, which estimates them, not both.")
    if log_constants is not None and (
        np.shape(log_constants) != (len(data),) or not np.isfinite(log_constants).all()
    ):
        raise ValueError(f"log_constants must be {len(data)} finite numbers, one for each run.")
    if first_stage is not None and (
        not isinstance(first_stage, list | tuple) or len(first_stage) != len(data)
    ):
        raise ValueError(f"first_stage must be a list of {len(data)} traces, one for each model.")
    for other in [*models[1:], target]:
        if isinstance(other, pm.Model):
            check_same_variables(models[0], other)
