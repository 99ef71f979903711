"""Fit a re-entry density to pilot chains, choosing among candidates on draws held out."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regen._reentry.bend import fit_bends
from pymc_regen._reentry.categorical import fit_histograms
from pymc_regen._reentry.constant import log_normaliser
from pymc_regen._reentry.fitted import FittedDensity
from pymc_regen._reentry.modes import group_by_mode
from pymc_regen._reentry.shear import fit_shear
from pymc_regen._reentry.transport import (
    CHILD,
    Mixture,
    base_log_constant,
    base_log_shape,
    combine,
    component,
    rows_to_base,
)
from pymc_regen._reentry.whitening import FEW_DIRECTIONS, fit_whitening
from pymc_regen._types import Array, Pilot

MIN_PILOT_DRAWS = 4
_HELD_OUT = 0.25
_MIN_CURVED_DRAWS = 100
_MANY_COORDINATES = 50  # from here on each candidate is costly to fit
_SHEAR_MUST_GAIN = 0.02  # nats a draw, to pay for its cost
_DOF_PER_DIMENSION = (math.inf, 10.0, 3.0, 1.0, 0.3)
_WEIGHING_DRAWS = 256
_NEGLIGIBLE_SHARE, _LEAST_SHARE = 1e-7, 0.01


class Fit(NamedTuple):
    """``log_weights`` is log π − log φ at held-out pilot draws."""

    density: FittedDensity
    log_weights: Array


class Pool(NamedTuple):
    """The pilots of one mode. The rows from ``n_fit`` on are held out."""

    draws: Array
    logp: Array
    grads: Array | None
    n_fit: int


def fit_reentry(
    pilots: Sequence[Pilot],
    discrete: Array,
    rng: np.random.Generator,
    *,
    blocks: Sequence[slice] = (),
    logp_batch: Callable[[Array], Array] | None = None,
    max_rank: int = 200,
) -> Fit:
    """One component for each mode that the pilots found, with a share that follows its mass.

    ``blocks`` are the model's variables. ``logp_batch`` sharpens the estimate of the masses.
    """
    if min(len(pilot.draws) for pilot in pilots) < MIN_PILOT_DRAWS:
        raise ValueError("Too few tuning draws to fit a re-entry density. Increase tune.")
    groups = group_by_mode([pilot.draws for pilot in pilots])
    pools = [pool([pilots[i] for i in group]) for group in groups]
    variables = [np.arange(len(discrete))[block] for block in blocks or [slice(None)]]
    rank_among_continuous = np.cumsum(~discrete) - 1
    variables = [rank_among_continuous[v] for v in variables if len(v) and not discrete[v].any()]
    parts = [fit_component(_continuous(p, discrete), variables, max_rank, rng) for p in pools]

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


def pool(pilots: Sequence[Pilot]) -> Pool:
    """Hold out the end of each pilot, since neighbouring draws are too alike to test a fit."""
    cuts = [len(pilot.draws) - max(2, int(_HELD_OUT * len(pilot.draws))) for pilot in pilots]

    def gather(arrays: Sequence[Array]) -> Array:
        pairs = list(zip(arrays, cuts, strict=True))
        return np.concatenate([a[:cut] for a, cut in pairs] + [a[cut:] for a, cut in pairs])

    grads = [p.grads for p in pilots if p.grads is not None and np.isfinite(p.grads).all()]
    return Pool(
        gather([pilot.draws for pilot in pilots]),
        gather([pilot.logp for pilot in pilots]),
        gather(grads) if len(grads) == len(pilots) else None,
        sum(cuts),
    )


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


def fit_component(
    mode: Pool, variables: Sequence[Array], max_rank: int, rng: np.random.Generator
) -> Mixture:
    """The candidate with the best held-out log density, with tails to match."""
    x, _, g, n_fit = mode
    origin = x[:n_fit].mean(axis=0)
    if not len(origin):
        return component(origin)
    frames: list[dict[str, Array]] = [{}]
    if n_fit >= _MIN_CURVED_DRAWS:
        frames = _frames(x[:n_fit] - origin, None if g is None else g[:n_fit], variables)

    best, best_score = component(origin), -np.inf
    for frame in frames:
        u, _, pulled = rows_to_base(component(origin, **frame), 0, x, g)
        if not np.isfinite(u).all() or (pulled is not None and not np.isfinite(pulled).all()):
            continue
        methods = [] if g is None else [(pulled, max_rank)]
        if g is None or n_fit > 30 * len(origin):
            methods.append((None, max_rank))
        if g is None:
            methods.append((None, 0))
        for scores, rank in methods:
            parts = frame | fit_whitening(u, scores, n_fit, rank, rng)._asdict()
            candidate, score = _with_tails(origin, parts, x[n_fit:])
            score -= _SHEAR_MUST_GAIN if "links" in frame else 0
            if score > best_score:
                best, best_score = candidate, score
        if len(origin) >= _MANY_COORDINATES and "links" in frame and best.rank[0] < FEW_DIRECTIONS:
            break  # the shear has explained nearly everything
    return best


def _frames(y: Array, g: Array | None, variables: Sequence[Array]) -> list[dict[str, Array]]:
    """The curved parts of the candidates. Bends may spoil a linear tie, so one goes without."""
    bent, bend = fit_bends(y)
    frames = [{}, {"bent": bent, "bend": bend}] if len(bent) else [{}]
    if g is None or y.shape[1] == 1:
        return frames
    links, shear = fit_shear(y, g, variables)
    if not len(links):
        return frames
    roots = ~np.isin(bent, links[:, CHILD])
    sheared = {"links": links, "shear": shear, "bent": bent[roots], "bend": bend[roots]}
    return [sheared, *(frames if y.shape[1] < _MANY_COORDINATES else frames[-1:])]


def _with_tails(origin: Array, parts: dict[str, Array], unseen: Array) -> tuple[Mixture, float]:
    """Choose the degrees of freedom and an overall width; return the mean log density too."""
    size = len(origin)
    z, terms, _ = rows_to_base(component(origin, **parts), 0, unseen)
    radii = np.einsum("ij,ij->i", z, z) + 1e-300
    rest = (terms + radii / 2).mean() - base_log_constant(math.inf, size)
    options = []
    for dof in sorted({max(3.0, multiple * size) for multiple in _DOF_PER_DIMENSION}):
        variance = radii.mean() / size
        if math.isfinite(dof):
            variance = np.median(radii) / size
            for _ in range(3):  # the t's maximum-likelihood equation, in its fast form
                weights = 1 / (dof + radii / variance)
                variance = weights @ radii / weights.sum() / size
        shape = base_log_shape(radii / variance, dof, size).mean()
        score = rest + shape + base_log_constant(dof, size) - size / 2 * math.log(variance)
        options.append((score, dof, variance))
    score, dof, variance = max(options)
    widened = parts | {"scale": parts["scale"] * math.sqrt(variance)}
    return component(origin, dof=dof, **widened), score


def _continuous(mode: Pool, discrete: Array) -> Pool:
    grads = None if mode.grads is None else mode.grads[:, ~discrete]
    return mode._replace(draws=mode.draws[:, ~discrete], grads=grads)
