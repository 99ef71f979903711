"""Fit a normal with a diagonal plus low-rank covariance, by score matching or by moments.

Score matching solves Σ · Cov(g) · Σ = Cov(x) for the gradients g = ∇log π, and takes the mean as
mean(x) + Σ · mean(g). It is exact for a normal target however few or dependent the draws are.
"""

from typing import NamedTuple

import numpy as np

from pymc_regen._transport.layers.whitening import Whitening
from pymc_regen._types import Array

FEW_DIRECTIONS = 20
_OVERSAMPLING = 10
_POWER_STEPS = 2
_RIDGE = 1e-12


def fit_whitening(
    x: Array, g: Array | None, n_fit: int, max_rank: int, rng: np.random.Generator
) -> Whitening:
    """Fit to the first ``n_fit`` rows. A direction is kept as far as the other rows confirm it."""
    size = x.shape[1]
    shift = x[:n_fit].mean(axis=0)
    pull = np.zeros(size) if g is None else g[:n_fit].mean(axis=0)
    sample = _Sample(x - shift, None if g is None else g - pull)
    fitting, unseen = sample.rows(slice(n_fit)), sample.rows(slice(n_fit, None))
    scale = matched_spread(*fitting)
    directions, log_spreads = np.empty((0, size)), np.empty(0)
    worth_its_cost = np.clip(0.005 * np.sqrt(size), 0.02, 0.08)
    if max_rank and size > 1:
        sample.rescale(scale)
        if size > 2 * FEW_DIRECTIONS:
            # The leading directions distort the diagonal, so fit it again without them.
            directions, spreads = _principal(*fitting, FEW_DIRECTIONS, rng)
            correction = matched_spread(*fitting.whitened(directions, spreads))
            sample.rescale(correction)
            scale = scale * correction
            if np.median(np.abs(np.log(unseen.spread_along(directions)))) < 2 * worth_its_cost:
                max_rank = min(max_rank, FEW_DIRECTIONS)
        directions, spreads = _principal(*fitting, max_rank, rng)
        log_spreads = np.log(spreads)
        if n_fit < 20 * size:
            confirmed = np.log(unseen.spread_along(directions))
            log_spreads = np.median([log_spreads, confirmed, 0 * confirmed], axis=0)
    keep = np.argsort(-np.abs(log_spreads))[:max_rank]
    keep = keep[np.abs(log_spreads[keep]) > worth_its_cost]
    directions, spreads = directions[keep], np.exp(log_spreads[keep])
    pull = scale * pull
    pull += ((spreads**2 - 1) * (directions @ pull)) @ directions
    return Whitening.of(shift + scale * pull, scale, directions, spreads)


class _Sample(NamedTuple):
    """Centred draws and, if there are any, their centred gradients."""

    x: Array
    g: Array | None

    def rows(self, which: slice) -> "_Sample":
        return _Sample(self.x[which], None if self.g is None else self.g[which])

    def rescale(self, scale: Array) -> None:
        np.multiply(self.x, 1 / scale, out=self.x)
        if self.g is not None:
            np.multiply(self.g, scale, out=self.g)

    def whitened(self, directions: Array, spreads: Array) -> "_Sample":
        def scaled(rows: Array, factor: Array) -> Array:
            change = (rows @ directions.T * (factor - 1)) @ directions
            return np.add(change, rows, out=change)

        return _Sample(
            scaled(self.x, 1 / spreads), None if self.g is None else scaled(self.g, spreads)
        )

    def spread_along(self, directions: Array) -> Array:
        g = None if self.g is None else self.g @ directions.T
        return matched_spread(self.x @ directions.T, g)


def matched_spread(x: Array, g: Array | None, otherwise: Array | float = 1.0) -> Array:
    """The standard deviation of each centred column that matches its score, or its moments."""
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", x, x)
        variance = squares / len(x)
        if g is not None:
            matched = np.sqrt(squares / np.einsum("ij,ij->j", g, g))
            variance = np.where(np.isfinite(matched), matched, variance)  # or the slope is flat
    moved = x.max(axis=0) > x.min(axis=0)
    return np.where(np.isfinite(variance) & (variance > 0) & moved, np.sqrt(variance), otherwise)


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
