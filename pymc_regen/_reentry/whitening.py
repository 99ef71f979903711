"""Fit a normal with a diagonal plus low-rank covariance, by score matching or by moments.

Score matching solves Σ · Cov(g) · Σ = Cov(x) for the gradients g = ∇log π, and takes the mean as
mean(x) + Σ · mean(g). It is exact for a normal target however few or dependent the draws are.
"""

from typing import NamedTuple

import numpy as np

from pymc_regen._types import Array

_NEGLIGIBLE_LOG_STRETCH = 0.02
_OVERSAMPLING = 10
_POWER_STEPS = 2
_RIDGE = 1e-12


class Whitening(NamedTuple):
    shift: Array
    scale: Array
    directions: Array
    stretch: Array


def fit_whitening(
    x: Array, g: Array | None, n_fit: int, max_rank: int, rng: np.random.Generator
) -> Whitening:
    """Fit to the first ``n_fit`` rows. A direction is kept as far as the other rows confirm it."""
    shift = x[:n_fit].mean(axis=0)
    scale = matched_spread(x[:n_fit], None if g is None else g[:n_fit])
    x = (x - shift) / scale
    pull = np.zeros_like(shift) if g is None else g[:n_fit].mean(axis=0) * scale
    g = None if g is None else g * scale - pull
    directions, stretch = np.empty((0, len(shift))), np.empty(0)
    if max_rank and len(shift) > 1:
        directions, found = _principal(x[:n_fit], None if g is None else g[:n_fit], max_rank, rng)
        unseen = matched_spread(
            x[n_fit:] @ directions.T, None if g is None else g[n_fit:] @ directions.T
        )
        log_stretch = np.log(found)
        if n_fit < 20 * len(shift):
            log_stretch = np.median([log_stretch, np.log(unseen), 0 * unseen], axis=0)
        keep = np.argsort(-np.abs(log_stretch))[:max_rank]
        keep = keep[np.abs(log_stretch[keep]) > _NEGLIGIBLE_LOG_STRETCH]
        directions, stretch = directions[keep], np.exp(log_stretch[keep])
    pull = pull + ((stretch**2 - 1) * (directions @ pull)) @ directions
    return Whitening(shift + scale * pull, scale, directions, stretch)


def matched_spread(x: Array, g: Array | None, otherwise: Array | float = 1.0) -> Array:
    """The standard deviation of each column that matches its score, or its moments."""
    with np.errstate(all="ignore"):
        spread = x.std(axis=0) if g is None else np.sqrt(x.std(axis=0) / g.std(axis=0))
    if g is not None and not np.isfinite(spread).all():  # a flat direction
        spread = np.where(np.isfinite(spread), spread, x.std(axis=0))
    return np.where(np.isfinite(spread) & (x != x[0]).any(axis=0), spread, otherwise)


def _principal(
    x: Array, g: Array | None, rank: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Orthonormal rows along which the fit differs most from the identity, and its sd on each."""
    n, size = x.shape
    basis = None
    width = min(rank + _OVERSAMPLING, n // 2)
    if 2 * width < size or n <= size + 2:
        # The sampling noise of Cov(x) and of Cov(g) cancels in their difference.
        basis = rng.standard_normal((size, width))
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(
                x.T @ (x @ basis) - (n * basis if g is None else g.T @ (g @ basis))
            ).Q
        x, g = x @ basis, None if g is None else g @ basis
    covariance = x.T @ x / n
    if g is not None:
        values, vectors = _eigen(g.T @ g / n)
        root, inverse_root = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
        values, vectors = _eigen(root @ covariance @ root)
        covariance = inverse_root @ (vectors * np.sqrt(values) @ vectors.T) @ inverse_root
    values, vectors = _eigen(covariance)
    return (vectors if basis is None else basis @ vectors).T, np.sqrt(values)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, _RIDGE * max(values[-1], 1e-100)), vectors
