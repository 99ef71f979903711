"""Fit a normal with a diagonal plus low-rank covariance, by score matching or by moments.

Score matching solves Σ · Cov(g) · Σ = Cov(x) for the gradients g = ∇log π, and takes the mean as
mean(x) + Σ · mean(g). It is exact for a normal target however few or dependent the draws are.
"""

from typing import NamedTuple

import numpy as np

from pymc_regen._transport.layers.whitening import Whitening
from pymc_regen._types import Array

FEW_DIRECTIONS = 20
_MOST_DIRECTIONS = 200
#: A full covariance is cheap if the gradient costs this many times as much. The directions that are
#: then dropped together add less than ``_NEGLIGIBLE_ERROR`` to the sd of the log weights.
_CHEAP_FACTOR, _NEGLIGIBLE_ERROR = 8, 0.1
_OVERSAMPLING = 10
_POWER_STEPS = 2
_RIDGE = 1e-12


def fit_whitening(
    x: Array, g: Array | None, n_fit: int, max_rank: int, rng: np.random.Generator
) -> Whitening:
    """Fit a whitening layer to the first ``n_fit`` draws x, and their gradients g if given.

    With few draws, the scaling along a direction is kept only as far as the other rows confirm it.
    A direction whose scaling is too slight to repay its cost is dropped. That cost is judged by
    ``max_rank``, the number of directions that would cost as much as the gradient.
    """
    size = x.shape[1]
    shift = x[:n_fit].mean(axis=0)
    mean_score = np.zeros(size) if g is None else g[:n_fit].mean(axis=0)
    sample = _Sample(x - shift, None if g is None else g - mean_score)
    fitting, held_out = sample.rows(slice(n_fit)), sample.rows(slice(n_fit, None))
    scale = matched_spread(*fitting)
    directions, log_spreads = np.empty((0, size)), np.empty(0)
    least_log_spread = np.clip(0.005 * np.sqrt(size), 0.02, 0.08)
    is_large = size > 2 * FEW_DIRECTIONS
    all_are_cheap = is_large and size <= min(max_rank / _CHEAP_FACTOR, _MOST_DIRECTIONS)
    if all_are_cheap:
        least_log_spread = _NEGLIGIBLE_ERROR / np.sqrt(size)
    max_rank = min(max_rank, _MOST_DIRECTIONS)
    if max_rank and size > 1:
        sample.rescale(scale)
        if is_large and not all_are_cheap:
            # The leading directions distort the diagonal, so fit it again without them.
            directions, spreads = _principal(*fitting, FEW_DIRECTIONS, rng)
            correction = matched_spread(*fitting.whitened(directions, spreads))
            sample.rescale(correction)
            scale = scale * correction
            if np.median(np.abs(np.log(held_out.spread_along(directions)))) < 2 * least_log_spread:
                max_rank = min(max_rank, FEW_DIRECTIONS)
        directions, spreads = _principal(*fitting, max_rank, rng)
        log_spreads = np.log(spreads)
        if n_fit < 20 * size:
            confirmed = np.log(held_out.spread_along(directions))
            # The median with zero is the smaller of the two, or zero if their signs differ.
            log_spreads = np.median([log_spreads, confirmed, np.zeros_like(confirmed)], axis=0)
    keep = np.argsort(-np.abs(log_spreads))[:max_rank]
    keep = keep[np.abs(log_spreads[keep]) > least_log_spread]
    directions, spreads = directions[keep], np.exp(log_spreads[keep])
    mean_score = scale * mean_score
    mean_score += ((spreads**2 - 1) * (directions @ mean_score)) @ directions
    return Whitening.of(shift + scale * mean_score, scale, directions, spreads)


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
    """Estimate each centred column's sd by score matching, or by moments if g is None.

    A column that is constant, or whose estimate is not finite, gets ``otherwise``.
    """
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", x, x)
        variance = squares / len(x)
        if g is not None:
            matched = np.sqrt(squares / np.einsum("ij,ij->j", g, g))
            # Where the gradient is constant, keep the estimate by moments.
            variance = np.where(np.isfinite(matched), matched, variance)
    varies = x.max(axis=0) > x.min(axis=0)
    return np.where(np.isfinite(variance) & (variance > 0) & varies, np.sqrt(variance), otherwise)


def _principal(
    x: Array, g: Array | None, rank: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the directions (rows) in which the fit differs most from the identity, and its sds."""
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
    """The eigendecomposition of a symmetric matrix, with a positive floor on the eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, _RIDGE * max(values[-1], 1e-100)), vectors
