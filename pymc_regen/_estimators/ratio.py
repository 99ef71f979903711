"""The ratio estimator and its regenerative variance.

Theorems 1 and 2 of Tan, Doss and Hobert (2015). With one run this is their Corollary 1, and
with equal weights too it is eq. 11 of Hobert, Jones, Presnell and Rosenthal (2002).

Every estimate is, to first order, a sum over draws. Summed over each tour and centred, those
terms give independent *residuals*, and the sum of their squares is the estimate's variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from pymc_regen._estimators.tours import Tours
from pymc_regen._types import Array

#: With fewer whole or effective tours than this, a variance estimate means nothing.
MIN_TOURS = 5


def norm(columns: Array, weights: Array | None = None) -> Array:
    """The (weighted) Euclidean norm of each column, even where its squares overflow or vanish."""

    def direct(x: Array) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", x, x) if weights is None else weights @ (x * x))

    with np.errstate(all="ignore"):
        result = direct(columns)
        extreme = (result < 1e-140) | (result > 1e140)
        if extreme.any():
            unit = np.abs(columns[:, extreme]).max(axis=0)
            result[extreme] = unit * direct(columns[:, extreme] / np.where(unit > 0, unit, 1))
    return result


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates of p quantities from the same draws.

    ``residuals`` has a row for each tour, then one for each source of first-stage error.
    ``influence`` (draws, p) is the centred function whose weighted mean has the same error.
    """

    value: Array
    residuals: Array
    influence: Array
    weights: "Weights"

    @cached_property
    def se(self) -> Array:
        """The standard errors, or NaN where there are too few tours to tell."""
        if not self.weights.enough_tours:
            return np.full(len(self.value), np.nan)
        return norm(self.residuals)

    @cached_property
    def spread(self) -> Array:
        """The standard deviation of the influence: the error that one independent draw gives."""
        return norm(self.influence, self.weights.normalised)

    @property
    def ess(self) -> Array:
        """How many independent draws would be as precise. A constant has every draw."""
        with np.errstate(all="ignore"):
            return np.where(self.se == 0, self.weights.tours.draws, (self.spread / self.se) ** 2)

    @cached_property
    def standardised(self) -> Array:
        """The residuals in standard errors; zero for a constant."""
        with np.errstate(all="ignore"):
            return self.residuals / np.where(self.se == 0, 1, self.se)

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """Satterthwaite's: one less than the tours, and fewer if a few tours make the variance."""
        tours = self.weights.tours
        squares = self.standardised[: len(tours)] ** 2  # The first stage's variance is known.
        excess = np.einsum("ij,ij->j", squares, squares) - 1 / len(tours)
        return 2 / np.maximum(excess, 2 / max(len(tours) - tours.runs, 1))

    def interval(self, prob: float = 0.95) -> tuple[Array, Array]:
        """Student-t confidence limits for each quantity."""
        half_width = special.stdtrit(self.degrees_of_freedom, (1 + prob) / 2) * self.se
        return self.value - half_width, self.value + half_width

    @property
    def covariance(self) -> Array:
        """The (p, p) covariance of the estimates."""
        return self.standardised.T @ self.standardised * np.outer(self.se, self.se)


@dataclass(frozen=True, eq=False)
class Weights:
    """Draws in tours, with the weights that take them to a target.

    Parameters
    ----------
    tours
        The tours, in one or more runs.
    log_weights : (draws,), optional
        Scaled so that the mean of the weights over all draws estimates the Bayes factor.
        None means equal weights.
    first_stage : (draws, m), optional
        The change in each log weight when the j-th of m independent errors, made before these
        draws, is one standard error. For estimated ratios of normalising constants d it is
        ∂ log weight / ∂ log d times a square root of the covariance of log d.
    first_stage_terms : (draws, m), optional
        Given when those errors were made with these very draws. They then need be neither
        independent nor standardised: the sums of these terms over tours are their residuals.
    """

    tours: Tours
    log_weights: Array | None = None
    first_stage: Array | None = None
    first_stage_terms: Array | None = None

    @cached_property
    def normalised(self) -> Array:
        """The weights, adding up to one."""
        if self.log_weights is None:
            return np.full(self.tours.draws, 1 / self.tours.draws)
        return special.softmax(self.log_weights)

    @cached_property
    def shares(self) -> Array:
        """Each tour's share of the weight."""
        return np.add.reduceat(self.normalised, self.tours.edges[:-1])

    @property
    def effective_tours(self) -> float:
        return float(1 / (self.shares @ self.shares))

    @cached_property
    def enough_tours(self) -> bool:
        return min(self.tours.fewest_whole, round(self.effective_tours)) >= MIN_TOURS

    @cached_property
    def _adder(self) -> sparse.csr_array:
        return self.tours.adder(self.normalised)

    def linearised(self, value: Array, influence: Array) -> Estimate:
        """The estimate whose error is that of the weighted mean of a centred ``influence``."""
        residuals = self._adder @ influence
        if self.tours.runs > 1:  # The sums of a single run are centred already.
            residuals = self.tours.centre(residuals)
        if self.first_stage is not None:
            slopes = (self.first_stage.T * self.normalised) @ influence
            residuals = self.add_first_stage(residuals, slopes)
        return Estimate(value, residuals, influence, self)

    def add_first_stage(self, residuals: Array, slopes: Array) -> Array:
        """Add the errors of the first stage, given each estimate's (m, p) slopes along them."""
        if self.first_stage_terms is None:
            return np.vstack([residuals, slopes])
        return residuals + self.tours.sum(self.first_stage_terms) @ slopes

    def mean(self, values: Array) -> Estimate:
        """The weighted mean of each column of ``values``, of shape (draws, p) or (draws,)."""
        values = values.reshape(len(values), -1)
        # Measuring from one draw keeps constants exact and large offsets harmless.
        origin = values[np.argmax(self.normalised)].astype(float)
        with np.errstate(all="ignore"):
            centred = values - origin
            if self.log_weights is not None:
                centred[self.normalised == 0] = 0  # The target may be undefined there.
            shift = self.normalised @ centred
            centred -= shift
            return self.linearised(origin + shift, centred)

    def log_mean_weight(self) -> Estimate:
        """The logarithm of the mean weight, which is the log Bayes factor."""
        log_weights = np.zeros(self.tours.draws) if self.log_weights is None else self.log_weights
        top = log_weights.max()
        scaled = np.exp(log_weights - top)
        relative = (scaled / scaled.mean() - 1)[:, None]
        residuals = self.tours.centre(self.tours.sum(relative)) / len(relative)
        if self.first_stage is not None:
            slopes = self.normalised @ self.first_stage
            residuals = self.add_first_stage(residuals, slopes[:, None])
        return Estimate(np.array([top + np.log(scaled.mean())]), residuals, relative, self)
