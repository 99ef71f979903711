"""How fast means and standard deviations move when one term of the density is raised to a power."""

import numpy as np

from pymc_regen._estimators.ratio import Estimate
from pymc_regen._types import Array


def power_slopes(mean: Estimate, term: Array) -> tuple[Estimate, Estimate]:
    """The slopes in log₂ power, at power one, of the means over their sds and of the log sds.

    The derivative of an expectation in the power is its covariance with the ``term``'s log
    density. The influence functions allow for the estimated means and sds.
    """
    weights = mean.weights
    centred = np.log(2) * weights.mean(term).influence
    with np.errstate(all="ignore"):
        scores = mean.influence / np.where(mean.spread == 0, 1, mean.spread)
        excess = scores**2 - (mean.spread != 0)
        products = scores * centred
        of_mean = weights.normalised @ products
        square_products = excess * centred / 2
        of_sd = weights.normalised @ square_products
        return (
            weights.linearised(of_mean, products - of_mean * (1 + excess / 2)),
            weights.linearised(of_sd, square_products - of_sd * (1 + excess) - of_mean * scores),
        )
