"""Laplace's approximation to the marginal density of one coordinate (Tierney and Kadane 1986).

Unlike a straight line, it follows the other coordinates into the neck of a funnel, and counts the
volume that they have there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_regen._types import Array

_DISTANCES = np.array([-14, -10, -7, -5, -3.5, -2, -1, 0, 1, 2, 3.5, 5, 7, 10, 14])  # in sds
_GRID_POINTS = 281
_NEWTON_STEPS, _STEP_FRACTIONS = 12, np.array([1, 0.5, 0.2, 0.05, 0.01])
#: Newton's method stops when it gains less than this in log density.
_CONVERGED = 0.02
_DIFFERENCE = 1e-5  # in sds
_LEAST_CURVATURE = 1e-3
#: A log density this far below the highest is taken as zero.
_NEGLIGIBLE = 50.0

_OfRows = Callable[[Array], Array]


class Marginal(NamedTuple):
    """The log marginal density of the coordinate ``place``, at the conditional modes ``points``."""

    place: int
    points: Array
    log_density: Array

    def beyond(self, draws: Array) -> tuple[float, Array]:
        """The share of the mass outside the draws' range, and the likeliest point out there."""
        nodes, own = self.points[:, self.place], draws[:, self.place]
        heights = np.maximum(self.log_density - self.log_density.max(), -_NEGLIGIBLE)
        grid = np.linspace(nodes[0], nodes[-1], _GRID_POINTS)
        mass = special.softmax(np.interp(grid, nodes, heights))
        outside = (nodes < own.min()) | (nodes > own.max())
        point = self.points[np.where(outside, heights, -np.inf).argmax()]
        return float(mass[(grid < own.min()) | (grid > own.max())].sum()), point


def laplace_marginal(
    draws: Array, place: int, free: Array, logp: _OfRows, gradient: _OfRows
) -> Marginal | None:
    """Integrate the ``free`` coordinates out, and hold the rest at their values in one draw.

    ``draws`` approximate the density, and set the scales. This returns None if the approximation
    fails where they are.
    """
    spread = draws.std(axis=0)
    free = free[spread[free] > 0]
    if not (len(free) and spread[place] > 0):
        return None
    middle = draws[np.argsort(draws[:, place], kind="stable")[len(draws) // 2]]
    points = np.tile(middle, (len(_DISTANCES), 1))
    points[:, place] += spread[place] * _DISTANCES
    basis = np.eye(len(spread))[free] * spread
    heights, log_density = logp(points), np.full(len(points), -np.inf)
    rows = np.flatnonzero(np.isfinite(heights))
    for _ in range(_NEWTON_STEPS):
        if not len(rows):
            break
        steps, log_volume = _newton_steps(points[rows], basis, gradient)
        trials = points[rows, None] + _STEP_FRACTIONS[:, None] * steps[:, None]
        found = logp(trials.reshape(-1, len(spread))).reshape(len(rows), -1)
        found = np.where(found < np.inf, found, -np.inf)
        gain = np.maximum(found.max(axis=1) - heights[rows], 0)
        points[rows[gain > 0]] = trials[np.arange(len(rows)), found.argmax(axis=1)][gain > 0]
        heights[rows] += gain
        log_density[rows] = np.where(gain < _CONVERGED, heights[rows] + log_volume, -np.inf)
        rows = rows[gain >= _CONVERGED]
    usable = np.isfinite(log_density[np.abs(_DISTANCES) <= 1]).all()
    return Marginal(place, points, log_density) if usable else None


def _newton_steps(points: Array, basis: Array, gradient: _OfRows) -> tuple[Array, Array]:
    """Each point's step uphill within the span of ``basis``, and its log det(−Hessian)^(−1/2).

    The latter is -inf where the Hessian is not negative definite.
    """
    nudges = _DIFFERENCE * np.vstack([np.zeros(basis.shape[1]), basis])
    slopes = gradient((points[:, None] + nudges).reshape(-1, basis.shape[1])) @ basis.T
    slopes = slopes.reshape(len(points), len(nudges), len(basis))
    slopes[~np.isfinite(slopes).all(axis=(1, 2))] = 0
    curvature = (slopes[:, :1] - slopes[:, 1:]) / _DIFFERENCE
    values, vectors = np.linalg.eigh((curvature + curvature.transpose(0, 2, 1)) / 2)
    sizes = np.maximum(np.abs(values), _LEAST_CURVATURE)
    along = np.einsum("nij,ni->nj", vectors, slopes[:, 0]) / sizes
    log_volume = np.where(values[:, 0] > _LEAST_CURVATURE, -np.log(sizes).sum(axis=1) / 2, -np.inf)
    return np.einsum("nij,nj->ni", vectors, along) @ basis, log_volume
