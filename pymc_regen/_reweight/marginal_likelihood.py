"""The marginal likelihood of one run, by bridge sampling against a re-entry density."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._bridge.joint_density import improper_priors
from pymc_regen._bridge.models import ModelLike
from pymc_regen._bridge.normalisation import repeats_itself
from pymc_regen._compat import Trace
from pymc_regen._display import Report, Rows, listing, with_error
from pymc_regen._estimators.ratio import Estimate, Weights
from pymc_regen._estimators.reverse_logistic import RunMixture
from pymc_regen._estimators.tours import Tours
from pymc_regen._problems import Problem, located, problem, warn
from pymc_regen._reentry.constant import log_normaliser
from pymc_regen._reentry.density import Density
from pymc_regen._reentry.fit import MIN_PILOT_DRAWS, fit_reentry
from pymc_regen._reentry.storage import has_density, unpack
from pymc_regen._reweight.base import weakly_linked
from pymc_regen._reweight.constant_checks import prior_constant_problems
from pymc_regen._reweight.runs import Run, seed_problems
from pymc_regen._summaries.diagnose import diagnose
from pymc_regen._trace.format import STATE_ATTR
from pymc_regen._trace.schema import read_state
from pymc_regen._types import Array, Pilot

_FEWEST_REENTRY_DRAWS = 4000


@dataclass(frozen=True, repr=False)
class MarginalLikelihood(Report):
    """What :func:`log_marginal_likelihood` found.

    Attributes
    ----------
    estimate, se : float
        The log marginal likelihood and its Monte Carlo standard error.
    interval : tuple of float
        A 95% confidence interval.
    overlap : float
        From 0 to 1: how much of the posterior the re-entry density shares.
    problems : list of Problem
        Why not to trust the result; empty if all is well.
    method : str
        Whether the error is regenerative or from batch means.
    """

    estimate: float
    se: float
    interval: tuple[float, float]
    overlap: float
    problems: list[Problem]
    method: str

    def to_netcdf(self, path: str | os.PathLike[str], **kwargs: Any) -> None:
        """Save the result as a Dataset."""
        numbers = {"estimate": self.estimate, "se": self.se, "overlap": self.overlap}
        attrs = {"method": self.method, "warning": "\n".join(self.problems)}
        dataset = xr.Dataset({**numbers, "interval": ("bound", list(self.interval))}, attrs=attrs)
        dataset.to_netcdf(path, **kwargs)

    def _contents(self) -> tuple[str, Sequence[tuple[str, str]], Sequence[str]]:
        known = np.isfinite(self.se)
        answer = with_error(self.estimate, self.se) if known else "could not be estimated"
        return "Log marginal likelihood", [("estimate", answer)], self.problems

    def _details(self) -> Rows:
        return [("overlap", f"{self.overlap:.1%}"), ("errors", self.method)]


def log_marginal_likelihood(
    data: Trace, *, model: ModelLike | None = None, random_seed: Any = None
) -> MarginalLikelihood:
    """Estimate the logarithm of a model's marginal likelihood, with its standard error.

    It bridges (Meng and Wong 1996) between the run and fresh draws from the re-entry density that
    :func:`sample` stored. For any other trace, a density is fitted to the first third of each
    chain, which is then left out. Potentials count as written, constants included.

    Parameters
    ----------
    data : DataTree or InferenceData
        A trace with all free variables, with or without regeneration indicators.
    model : pymc.Model, optional
        The model that was sampled, by default the one in context.
    random_seed : int or Generator, optional
        For the fresh draws. By default the same trace always gives the same result.

    Returns
    -------
    MarginalLikelihood
        With ``estimate``, ``se``, ``interval``, ``overlap`` and ``problems``.

    Raises
    ------
    ValueError
        If a prior is improper.

    Warns
    -----
    RegenWarning
        If the result cannot be trusted, with the cause.
    """
    result = _bridge(Run.read(data, model), random_seed)
    warn(result.problems)
    return result


def compare_runs(
    data: Trace, other: Trace, model: ModelLike, other_model: ModelLike
) -> tuple[float, float, list[Problem]]:
    """The log Bayes factor of the second of two independent runs, its error, and any problems."""
    runs = [Run.read(data, model), Run.read(other, other_model)]
    base, target = (_bridge(run, None) for run in runs)
    problems = located("Model", base.problems) + located("Target", target.problems)
    problems += seed_problems(runs)
    return target.estimate - base.estimate, math.hypot(base.se, target.se), problems


def _bridge(run: Run, random_seed: Any) -> MarginalLikelihood:
    draws, flat, model = run.draws, run.flat, run.flat.model
    if run.problems:
        raise ValueError(f"This is not the model that was sampled. {run.problems[0]}")
    if improper := improper_priors(model):
        raise ValueError(
            f"The marginal likelihood is not defined: the prior of {listing(list(improper), 12)} "
            "is improper, so its constant is arbitrary. Give it a proper prior."
        )
    positions = flat.unconstrain(run.values)
    logp = flat.logp_batch(positions)
    if not np.isfinite(logp).all():
        raise ValueError(
            f"The model's density is not finite at {np.sum(~np.isfinite(logp))} draws, so it is "
            "not the model that was sampled, or draws lie on the very edge of their range."
        )
    # Seeding from the draws keeps the fresh draws of different runs independent.
    own_seed = np.frombuffer(logp[-8:].tobytes(), np.uint32)
    rng = np.random.default_rng(own_seed if random_seed is None else random_seed)
    density, tours = _stored_density(run), draws.tours
    if density is None:
        density, tours, kept = _fit_and_leave_out(flat, tours, positions, logp, rng)
        positions, logp = positions[kept], logp[kept]

    fresh = density.sample(rng, max(len(positions), _FEWEST_REENTRY_DRAWS))
    fresh_logp = np.where(repeats_itself(flat, fresh), -np.inf, flat.logp_batch(fresh))
    log_densities = np.array(
        [density.logpdf(np.vstack([fresh, positions])), np.concatenate([fresh_logp, logp])]
    )
    under_reentry, under_target = np.split(log_densities[1] - log_densities[0], [len(fresh)])
    value = log_normaliser(under_target, under_reentry)
    if not np.isfinite(value):
        raise ValueError(
            "No draw from the re-entry density is possible under the model. Tune for longer, or "
            "reparameterise away any hard constraint."
        )

    # The bridge is reverse logistic regression on two runs, one of which is independent draws.
    both = Tours.join([Tours.from_indicators(np.ones(len(fresh), bool), closed=True), tours])
    mixture = RunMixture(log_densities, np.array([len(fresh), len(logp)]), np.array([0, value]))
    shared = mixture.shared_draws[0, 1]
    influence = mixture.influence()[:, 1:] if shared >= 1 else np.full((both.draws, 1), np.nan)
    estimate = Estimate(np.array([value]), both.sum(influence), influence, Weights(both))
    overlap = float(shared * np.sum(1 / mixture.sizes))

    sources = [flat.convention.source(name, draws.posterior) for name in flat.free_names]
    problems = diagnose(run.trace, sources).problems
    if len(weakly_linked(mixture, both)) > 1:
        cause = (
            f"The re-entry density barely overlaps the posterior ({overlap:.2%}), so the error may "
            "be too small"
        )
        remedy = "sample and tune for longer, or reparameterise the model"
        problems.append(problem("poor_overlap", "re-entry density", cause, remedy))
    problems += prior_constant_problems(model, model.named_vars)
    lower, upper = (limit.item() for limit in estimate.interval())
    se = estimate.se.item()
    return MarginalLikelihood(value, se, (lower, upper), overlap, problems, draws.method)


def _stored_density(run: Run) -> Density | None:
    if STATE_ATTR not in run.draws.stats.attrs:
        return None
    state = read_state(run.trace)
    return unpack(state.tuned) if has_density(state.tuned) else None


def _fit_and_leave_out(
    flat: FlatModel, tours: Tours, positions: Array, logp: Array, rng: np.random.Generator
) -> tuple[Density, Tours, Array]:
    """A density from the first tours of each chain, the other tours, and which draws those hold."""
    early = tours.leading(1 / 3)
    chain, used = np.repeat(tours.chain, tours.lengths), np.repeat(early, tours.lengths)
    pilots = []
    for rows in (used & (chain == c) for c in range(tours.chains)):
        if rows.sum() >= MIN_PILOT_DRAWS:
            grads = flat.grad_batch(positions[rows]) if flat.has_gradient else None
            pilots.append(Pilot(positions[rows], logp[rows], grads))
    if not pilots:
        raise ValueError("The run is too short to fit a density to part of it. Sample for longer.")
    layout = flat.layout
    fit = fit_reentry(
        pilots, layout.discrete, rng, blocks=layout.slices, logp_batch=flat.logp_batch
    )
    return fit.density, tours.subset(~early), ~used
