"""Fit a re-entry density to a target that has not been sampled, by adaptive importance sampling.

Each round draws from the last fit, tempers the weights until enough draws count, and fits again.
If no Student t will do, a population of Metropolis walkers supplies draws for a curved fit.
A poor fit costs precision and nothing else, since whoever uses it weighs fresh draws.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from pymc_regen._transport.density import Density
from pymc_regen._transport.fit import fit_reentry
from pymc_regen._types import Array, Pilot

LogDensity = Callable[[Array], Array]

_MOST_ROUNDS, _CURVED_ROUNDS, _PATIENCE = 80, 3, 6
_WALKERS, _STEPS_A_COORDINATE, _MOST_STEPS = 1500, 4, 150
_DRAWS, _DRAWS_A_COORDINATE = 4000, 100
_KEPT_SHARE, _GOOD_SHARE = 0.2, 0.4
_DOF = 5.0
_STEP = 1e-6


@dataclass(frozen=True)
class _StudentT:
    mean: Array
    root: Array

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        normal = rng.standard_normal((n, len(self.mean))) @ self.root.T
        return self.mean + normal / np.sqrt(rng.chisquare(_DOF, (n, 1)) / _DOF)

    def logpdf(self, positions: Array) -> Array:
        size = len(self.mean)
        white = linalg.solve_triangular(self.root, (positions - self.mean).T, lower=True)
        constant = special.gammaln((_DOF + size) / 2) - special.gammaln(_DOF / 2)
        constant -= size / 2 * np.log(_DOF * np.pi) + np.log(np.diag(self.root)).sum()
        return constant - (_DOF + size) / 2 * np.log1p((white**2).sum(axis=0) / _DOF)


def fit_unsampled(
    logp: LogDensity, start: Array, blocks: Sequence[slice], rng: np.random.Generator
) -> Density:
    """The density, of those tried, under which the target's weights are the most even."""
    count = _DRAWS + _DRAWS_A_COORDINATE * len(start)
    best = density = _locate(logp, start, count, rng)
    most, walkers = 0.0, None
    for remaining in range(_CURVED_ROUNDS, -1, -1):
        draws, heights, log_weights = _weigh(logp, density, count, rng)
        if (effective := effective_draws(log_weights)) > most:
            best, most = density, effective
        if not remaining or effective > _GOOD_SHARE * count or np.isfinite(heights).mean() < 0.02:
            break
        if walkers is None:
            chances = special.softmax(_tempered(log_weights, _KEPT_SHARE))
            rows = rng.choice(count, _WALKERS, p=chances)
            walkers = draws[rows], heights[rows]
        walkers = _walk(logp, *walkers, rng)
        pilot = Pilot(*walkers, _gradients(logp, *walkers))
        density = fit_reentry([pilot], np.zeros(len(start), bool), rng, blocks=blocks).density
    return best


def effective_draws(log_weights: Array) -> float:
    """Kish's effective sample size; zero if no draw has any weight."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _locate(logp: LogDensity, start: Array, count: int, rng: np.random.Generator) -> Density:
    """Move and stretch a Student t until the mean log weight has stopped rising."""
    density = best = _StudentT(start, np.eye(len(start)))
    highest, stalled = -np.inf, 0
    for attempt in range(_MOST_ROUNDS):
        draws, _, log_weights = _weigh(logp, density, count, rng)
        possible = np.isfinite(log_weights)
        if possible.sum() < 10 * len(start):  # Look nearer and further by turns.
            density = _StudentT(start, np.eye(len(start)) * 3.0 ** (attempt // 2 * (-1) ** attempt))
            continue
        weights = special.softmax(_tempered(log_weights, _KEPT_SHARE))
        height = weights[possible] @ log_weights[possible] - special.xlogy(weights, weights).sum()
        stalled = 0 if height > highest + 0.05 else stalled + 1
        if height > highest:
            best, highest = density, height
        if stalled == _PATIENCE:
            break
        mean = weights @ draws
        scaled = (draws - mean) * np.sqrt(weights)[:, None]
        root = np.asarray(np.linalg.qr(scaled, mode="r")).T
        density = _StudentT(mean, root * np.sign(np.diag(root)))
    return best


def _weigh(
    logp: LogDensity, density: Density, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    draws = density.sample(rng, count)
    heights = logp(draws)
    with np.errstate(invalid="ignore"):
        log_weights = heights - density.logpdf(draws)
    return draws, heights, np.where(np.isfinite(log_weights), log_weights, -np.inf)


def _tempered(log_weights: Array, share: float) -> Array:
    """The log weights, flattened until that share of the possible draws is effective."""
    log_weights = log_weights - log_weights.max()
    wanted = share * np.isfinite(log_weights).sum()

    def excess(log_power: float) -> float:
        return effective_draws(np.exp(log_power) * log_weights) - wanted

    if excess(0.0) >= 0:
        return log_weights
    return log_weights * np.exp(optimize.brentq(excess, -720.0, 0.0, xtol=0.01))


def _walk(
    logp: LogDensity, draws: Array, heights: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Metropolis steps along differences of the first positions, into tails that a fit lacks."""
    first, (count, size) = draws, draws.shape
    for _ in range(min(_STEPS_A_COORDINATE * size, _MOST_STEPS)):
        lengths = 2 * rng.random((count, 1)) ** 2 / np.sqrt(size)
        moved = draws + lengths * (rng.permutation(first) - rng.permutation(first))
        new_heights = logp(moved)
        accepted = new_heights - heights > -rng.exponential(size=count)
        draws = np.where(accepted[:, None], moved, draws)
        heights = np.where(accepted, new_heights, heights)
    return draws, heights


def _gradients(logp: LogDensity, draws: Array, heights: Array) -> Array:
    """By differences, which is good enough for a fit and asks nothing of the target."""
    steps = _STEP * np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0))
    with np.errstate(all="ignore"):
        slopes = np.array([logp(draws + step) - heights for step in np.diag(steps)]).T / steps
    return np.where(np.isfinite(slopes), slopes, 0.0)
