"""Estimates other than means, each reduced to a mean by its influence function."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_regen._estimators.ratio import Estimate, Weights
from pymc_regen._types import Array


def standard_deviation(mean: Estimate) -> Estimate:
    """The standard deviation of the columns whose means are given; ArviZ's if weights are equal."""
    weights = mean.weights.normalised
    with np.errstate(all="ignore"):
        value = mean.spread / np.sqrt(1 - weights @ weights)
        scores = mean.influence / np.where(mean.spread == 0, 1, mean.spread)
        return mean.weights.linearised(value, (scores**2 - 1) * (value / 2))


def quantile_values(weights: Weights, values: Array, probs: Sequence[float] | Array) -> Array:
    """Weighted quantiles of each column, of shape (len(probs), p); NumPy's if weights are equal.

    ``probs`` is one list for all columns, or has a column for each.
    """
    kept = weights.normalised > 0
    mass = weights.normalised[kept]
    levels = np.broadcast_to(np.reshape(probs, (len(probs), -1)), (len(probs), values.shape[1]))
    result = np.full(levels.shape, np.nan)
    for j in range(values.shape[1]):
        column = values[:, j][kept].astype(float, copy=False)
        if not np.isfinite(column).all() or np.isnan(levels[:, j]).any():
            continue
        if weights.log_weights is None:
            result[:, j] = np.quantile(column, levels[:, j])
            continue
        order = np.argsort(column)
        middle = np.cumsum(mass[order]) - mass[order] / 2
        wanted = middle[0] + levels[:, j] * (middle[-1] - middle[0])
        result[:, j] = np.interp(wanted, middle, column[order])
    return result


def quantile(weights: Weights, values: Array, prob: float) -> Estimate:
    """A quantile of each column.

    Its error is that of the probability of lying below it, carried through the quantile function
    (Woodruff 1952), so no density estimate is needed.
    """
    (value,) = quantile_values(weights, values, [prob])
    below = weights.mean(np.where(np.isnan(value), np.nan, values <= value))
    levels = np.clip([prob - 2 * below.se, prob + 2 * below.se], 0, 1)
    lower, upper = quantile_values(weights, values, levels)
    slope = (upper - lower) / np.where(below.se == 0, 1, levels[1] - levels[0])
    return weights.linearised(value, -slope * below.influence)


def delta_method(means: Estimate, function: Callable[[Array], Array]) -> Estimate:
    """A smooth vector function of a vector of means, differentiated numerically."""
    value = function(means.value)
    # A step well inside the Monte Carlo error stays in the domain and clear of rounding.
    steps = np.maximum(means.spread / means.weights.tours.draws, 1e3 * np.spacing(abs(means.value)))
    changes = np.zeros((len(steps), len(value)))
    for j in np.flatnonzero(means.spread != 0):
        step = np.where(np.arange(len(steps)) == j, steps, 0)
        changes[j] = (function(means.value + step) - function(means.value - step)) / 2
    return means.weights.linearised(value, means.influence / steps @ changes)


def multivariate_ess(estimate: Estimate) -> float:
    """The effective sample size of Vats, Flegal and Jones (2019).

    Constants and linear dependences, as in a simplex, are left out.
    """
    if not np.isfinite(estimate.se).all():
        return np.nan
    varying = estimate.spread > 0
    if not varying.any():
        return float(estimate.weights.tours.draws)
    scores = estimate.influence[:, varying] / estimate.spread[varying]
    variances, axes = np.linalg.eigh(scores.T * estimate.weights.normalised @ scores)
    free = variances > 1e-10 * variances[-1]
    if free.sum() >= len(estimate.weights.tours):
        return np.nan
    whitening = axes[:, free] / np.sqrt(variances[free])
    residuals = estimate.residuals[:, varying] / estimate.spread[varying] @ whitening
    return float(np.exp(-np.linalg.slogdet(residuals.T @ residuals)[1] / free.sum()))
