"""One affine step towards a target, from how its score differs from the base's.

In coordinates u that whiten the base, r is the gradient of the log weight. It is zero at a perfect
map, so the fit loses its noise as it nears one. Its mean gives a shift, and its slope on u the
change in precision. Nothing here forms a matrix of coordinates × coordinates.
"""

from typing import NamedTuple

import numpy as np

from pymc_regen._types import Array

_MOST_DIRECTIONS, _POWER_STEPS = 24, 2
#: Slopes within this many standard errors of zero are noise, and would spoil many coordinates.
_SIGNIFICANT = 2.0
_PRECISION_RANGE = (1 / 6, 25.0)  # what one step may do
_NEGLIGIBLE = 1e-3


class Affine(NamedTuple):
    """Stretch about ``centre`` along orthonormal ``directions``, then each coordinate; shift."""

    centre: Array
    shift: Array
    scale: Array
    directions: Array
    spreads: Array

    @property
    def log_jacobian(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.spreads).sum())

    def forward(self, u: Array) -> Array:
        return self.centre + self.shift + self.scale * self._stretched(u - self.centre)

    def inverse(self, image: Array) -> Array:
        rows = (image - self.centre - self.shift) / self.scale
        return self.centre + self._stretched(rows, -1)

    def pull_back(self, gradients: Array) -> Array:
        return self._stretched(gradients * self.scale)

    def damped(self, share: float) -> "Affine":
        return self._replace(
            shift=share * self.shift, scale=self.scale**share, spreads=self.spreads**share
        )

    def _stretched(self, rows: Array, power: int = 1) -> Array:
        if not len(self.spreads):
            return rows
        return rows + (rows @ self.directions.T * (self.spreads**power - 1)) @ self.directions


def newton_step(u: Array, base_scores: Array, r: Array, rng: np.random.Generator) -> Affine:
    """The step that would be exact if base and target were normal. Each row is a draw."""
    centre, pull = u.mean(axis=0), r.mean(axis=0)
    u, r, scores = u - centre, r - pull, base_scores - base_scores.mean(axis=0)
    diagonal = _significant_slopes(u, r)
    curvature = _curvature(scores)
    scale = _spread_ratio(diagonal, curvature)

    r = r - diagonal * u
    fitting = len(u) // 2  # Directions that were chosen for their slopes need other draws' word.
    directions = _steepest_directions(u[:fitting], r[:fitting], rng)
    u_along, r_along = u @ directions.T, r @ directions.T
    confirmed = _significant_slopes(u_along[fitting:], r_along[fitting:])
    slopes = _significant_slopes(u_along, r_along)
    slopes = np.median([slopes, confirmed, 0 * slopes], axis=0)
    directions, slopes = (part[np.abs(slopes) > _NEGLIGIBLE] for part in (directions, slopes))
    # What the diagonal leaves of the precision along each direction.
    left = _curvature(scores @ directions.T) * (directions**2 @ scale**-2.0)
    step = Affine(centre, 0 * centre, scale, directions, _spread_ratio(slopes, left))
    shift = step.forward(centre + step.pull_back(pull / curvature)) - centre
    return step._replace(shift=shift)


def _significant_slopes(u: Array, r: Array) -> Array:
    """The slope of each column of r on the same column of u; zero if it may be noise."""
    squares = np.einsum("ij,ij->j", u, u) + 1e-300
    slopes = np.einsum("ij,ij->j", u, r) / squares
    terms = u * (r - slopes * u)
    errors = np.sqrt(np.einsum("ij,ij->j", terms, terms)) / squares
    return np.where(np.abs(slopes) > _SIGNIFICANT * errors, slopes, 0.0)


def _curvature(scores: Array) -> Array:
    """The base's mean curvature along each column, which is near one if u is well whitened."""
    variance = np.einsum("ij,ij->j", scores, scores) / len(scores)
    noise = 3 * np.sqrt(2 / len(scores))
    return np.where(np.abs(variance - 1) > noise, np.maximum(variance, 0.25), 1.0)


def _spread_ratio(slopes: Array, curvature: Array) -> Array:
    return np.clip(1 - slopes / curvature, *_PRECISION_RANGE) ** -0.5


def _steepest_directions(u: Array, r: Array, rng: np.random.Generator) -> Array:
    """Orthonormal rows: the leading eigenvectors of the symmetrised slope, by power steps."""

    def times_slope(basis: Array) -> Array:
        return r.T @ (u @ basis) + u.T @ (r @ basis)

    basis = rng.standard_normal((u.shape[1], min(u.shape[1], _MOST_DIRECTIONS)))
    for _ in range(_POWER_STEPS + 1):
        basis = np.linalg.qr(times_slope(basis)).Q
    return (basis @ np.linalg.eigh(basis.T @ times_slope(basis)).eigenvectors).T
