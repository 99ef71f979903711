"""Bayes factors and means at many targets from the same runs, one target at a time.

Theorems 1 and 2 of Tan, Doss and Hobert (2015). The values are read once for each target and all
else is done on tour sums, so neither the errors nor the memory grow as draws × targets.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_regen._estimators.ratio import Estimate, Weights
from pymc_regen._estimators.softmax import softmax
from pymc_regen._estimators.tours import Tours
from pymc_regen._types import Array

#: A variance from this many pieces is good to a few per cent, and more would only cost time.
_PIECES, _PIECES_A_RUN = 2048, 128
#: Errors need only residuals, and a function of each draw is what must not be kept.
_NO_INFLUENCE = np.empty((0, 0))


def merge_tours(tours: Tours) -> Tours:
    """Join neighbouring tours of runs that have very many. The pieces stay independent."""
    most = max(_PIECES // tours.runs, _PIECES_A_RUN)
    bounds = np.searchsorted(tours.run, np.arange(tours.runs + 1))
    firsts = np.concatenate(
        [
            np.arange(start, stop, math.ceil((stop - start) / most))
            for start, stop in pairwise(bounds)
        ]
    )
    return replace(
        tours,
        lengths=np.add.reduceat(tours.lengths, firsts),
        whole=np.logical_or.reduceat(tours.whole, firsts),
        chain=tours.chain[firsts],
        run=tours.run[firsts],
    )


class Surface:
    """Runs that can be reweighted to any target.

    Parameters
    ----------
    tours
        The tours of all runs.
    log_base : (draws,)
        What to subtract from a target's log density to get its log weights.
    first_stage : (pieces, runs), optional
        Residuals of the estimated log constants, on `merge_tours` of the draws that gave them.
    same_draws
        Whether those are these very draws, so that the two errors are correlated.
    values : (draws, p), optional
        Quantities whose means are wanted at every target.
    """

    def __init__(
        self,
        tours: Tours,
        log_base: Array,
        first_stage: Array | None = None,
        same_draws: bool = False,
        values: Array | None = None,
    ) -> None:
        self._tours, self._pieces = tours, merge_tours(tours)
        self._firsts = np.searchsorted(self._pieces.run, np.arange(tours.runs))
        self._log_base = log_base
        # Centring and the first stage both act through each run's total: M and H of eq. 2.21.
        totals = np.zeros((len(self._pieces), tours.runs))
        totals[self._firsts, np.arange(tours.runs)] = 1
        self._through_totals = self._pieces.centre(totals) - totals
        if first_stage is not None and same_draws:
            self._through_totals += first_stage
        elif first_stage is not None:
            self._through_totals = np.vstack([self._through_totals, first_stage])
        self._fixed = [] if values is None or not values.size else [_from_origin(values, 0)]

    def at(self, log_density: Array, own_values: Array | None = None) -> Estimate:
        """The log Bayes factor over the first run, the means of the values, and those of its own.

        ``own_values`` (draws, q) are quantities whose definition changes with the target. All is
        NaN where the density is NaN at any draw, or zero at every draw.
        """
        with np.errstate(invalid="ignore"):
            return self._estimate(log_density - self._log_base, self._fixed, own_values)

    def moved(self, log_weights: Array, values: Array | None) -> Estimate:
        """The same for draws that were moved, and so have weights and all values of their own."""
        return self._estimate(log_weights, [], values)

    def _estimate(
        self, log_weights: Array, fixed: Sequence[tuple[Array, Array]], own_values: Array | None
    ) -> Estimate:
        with np.errstate(all="ignore"):
            normalised, log_mean = softmax(log_weights)
            if np.isnan(log_mean):  # One draw with all the weight has no error and no reach.
                normalised = np.eye(1, len(normalised))[0]
            weights = _weights(self._pieces, log_weights, normalised)
            value, sums = [np.array([log_mean])], [weights.shares[:, None]]
            blocks = list(fixed)
            if own_values is not None:
                blocks.append(_from_origin(own_values, int(np.argmax(normalised))))
                blocks[-1][1][normalised == 0] = 0  # The target may be undefined there.
            for origin, block in blocks:
                totals = self._pieces.adder(normalised) @ block
                mean = totals.sum(axis=0)
                value.append(np.where(np.isnan(log_mean), np.nan, origin + mean))
                sums.append(totals - np.outer(weights.shares, mean))
            residuals = self._residuals(np.hstack(sums))
        return Estimate(np.concatenate(value), residuals, _NO_INFLUENCE, weights)

    def unmerged(self, estimate: Estimate) -> Weights:
        """An estimate's weights on the tours themselves."""
        return _weights(self._tours, estimate.weights.log_weights, estimate.weights.normalised)

    def _residuals(self, sums: Array) -> Array:
        residuals = self._through_totals @ np.add.reduceat(sums, self._firsts)
        residuals[: len(sums)] += sums
        return residuals


def from_residuals(value: Array, residuals: Array, weights: Weights) -> Estimate:
    """An estimate that is known by its tours' residuals alone."""
    return Estimate(value, residuals, _NO_INFLUENCE, weights)


def difference(estimate: Estimate, baseline: Estimate) -> Estimate:
    """One estimate less another from the same draws. The error that they share cancels."""
    with np.errstate(invalid="ignore"):
        value, residuals = estimate.value - baseline.value, estimate.residuals - baseline.residuals
    return from_residuals(value, residuals, estimate.weights)


def side_by_side(estimates: Sequence[Estimate]) -> Estimate:
    """Estimates under the same weights as one, with the quantities of each in turn."""
    value = np.concatenate([estimate.value for estimate in estimates])
    residuals = np.hstack([estimate.residuals for estimate in estimates])
    return from_residuals(value, residuals, estimates[0].weights)


def _from_origin(values: Array, draw: int) -> tuple[Array, Array]:
    """Measuring from one draw keeps constants exact and large offsets harmless."""
    origin = values[draw].astype(float)
    with np.errstate(invalid="ignore"):
        return origin, np.ascontiguousarray(values - origin)


def _weights(tours: Tours, log_weights: Array | None, normalised: Array) -> Weights:
    """Weights that need not be normalised again."""
    weights = Weights(tours, log_weights)
    vars(weights)["normalised"] = normalised
    return weights
