"""Fit a re-entry density to pilot chains: a component for each mode, weighted by its mass."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regen._reentry.candidates import Pool, fit_component, pool
from pymc_regen._reentry.categorical import fit_histograms
from pymc_regen._reentry.constant import log_normaliser
from pymc_regen._reentry.fitted import FittedDensity
from pymc_regen._reentry.modes import group_by_mode
from pymc_regen._reentry.transport import combine
from pymc_regen._types import Array, Pilot

MIN_PILOT_DRAWS = 4
_WEIGHING_DRAWS = 256
_NEGLIGIBLE_SHARE, _LEAST_SHARE = 1e-7, 0.01


class Fit(NamedTuple):
    """``log_weights`` is log π − log φ at held-out pilot draws."""

    density: FittedDensity
    log_weights: Array


def fit_reentry(
    pilots: Sequence[Pilot],
    discrete: Array,
    rng: np.random.Generator,
    *,
    blocks: Sequence[slice] = (),
    logp_batch: Callable[[Array], Array] | None = None,
    max_rank: int = 200,
    heavy: bool = True,
) -> Fit:
    """One component for each mode that the pilots found, with a share that follows its mass.

    ``blocks`` are the model's variables. ``logp_batch`` sharpens the estimate of the masses.
    Tails are ``heavy`` by default: a slow sampler seldom reaches one that φ misses, and a short run
    then shows no sign of it.
    """
    if min(len(pilot.draws) for pilot in pilots) < MIN_PILOT_DRAWS:
        raise ValueError("Too few tuning draws to fit a re-entry density. Increase tune.")
    groups = group_by_mode([pilot.draws for pilot in pilots])
    pools = [pool([pilots[i] for i in group]) for group in groups]
    variables = [np.arange(len(discrete))[block] for block in blocks or [slice(None)]]
    rank_among_continuous = np.cumsum(~discrete) - 1
    variables = [rank_among_continuous[v] for v in variables if len(v) and not discrete[v].any()]
    parts = [
        fit_component(_continuous(p, discrete), variables, max_rank, rng, heavy=heavy)
        for p in pools
    ]

    def density(keep: Sequence[int], log_shares: Array) -> FittedDensity:
        histograms = None
        if discrete.any():
            seen = np.concatenate([pools[i].draws[:, discrete] for i in keep])
            fitting = [pools[i].draws[: pools[i].n_fit, discrete] for i in keep]
            histograms = fit_histograms(fitting, seen.min(axis=0), seen.max(axis=0))
        return FittedDensity(combine([parts[i] for i in keep], log_shares), discrete, histograms)

    log_masses = np.zeros(1)
    if len(pools) > 1:
        singles = [density([i], np.zeros(1)) for i in range(len(pools))]
        log_masses = np.array(
            [log_mass(single, p, logp_batch, rng) for single, p in zip(singles, pools, strict=True)]
        )
    keep, log_shares = choose_shares(log_masses)
    fitted = density(keep, log_shares)
    return Fit(fitted, np.concatenate([held_out_weights(fitted, pools[i]) for i in keep]))


def held_out_weights(density: FittedDensity, mode: Pool) -> Array:
    return mode.logp[mode.n_fit :] - density.logpdf(mode.draws[mode.n_fit :])


def log_mass(
    density: FittedDensity,
    mode: Pool,
    logp_batch: Callable[[Array], Array] | None,
    rng: np.random.Generator,
) -> float:
    """The log of the target's integral over one mode, to which ``density`` was fitted."""
    weights = held_out_weights(density, mode)
    if logp_batch is not None:
        draws = density.sample(rng, _WEIGHING_DRAWS)
        estimate = log_normaliser(weights, logp_batch(draws) - density.logpdf(draws))
        if np.isfinite(estimate):
            return estimate
    return float(np.median(weights))


def choose_shares(log_masses: Array) -> tuple[list[int], Array]:
    """The modes that matter, and their log shares. A floor allows for masses badly estimated."""
    relative = log_masses - log_masses.max()
    keep = np.flatnonzero(relative > math.log(_NEGLIGIBLE_SHARE))
    return keep.tolist(), np.maximum(relative[keep], math.log(_LEAST_SHARE))


def _continuous(mode: Pool, discrete: Array) -> Pool:
    grads = None if mode.grads is None else mode.grads[:, ~discrete]
    return mode._replace(draws=mode.draws[:, ~discrete], grads=grads)
