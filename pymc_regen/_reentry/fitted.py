"""The re-entry density that tuning fits."""

from dataclasses import dataclass

import numpy as np

from pymc_regen._reentry.categorical import Histograms
from pymc_regen._reentry.transport import Mixture, draw_rows, rows_to_base
from pymc_regen._types import Array


@dataclass(frozen=True)
class FittedDensity:
    """A mixture in which each component has a continuous part and, if need be, histograms."""

    mixture: Mixture
    discrete: Array
    histograms: Histograms | None = None

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        shares = np.exp(self.mixture.log_share)
        labels = rng.choice(len(shares), n, p=shares) if len(shares) > 1 else np.zeros(n, np.int64)
        size = self.mixture.origin.shape[1]
        continuous = np.empty((n, size))
        draw_rows(self.mixture, labels, rng, np.empty(size), continuous)
        if self.histograms is None:
            return continuous
        draws = np.empty((n, len(self.discrete)))
        draws[:, ~self.discrete] = continuous
        draws[:, self.discrete] = self.histograms.sample(labels, rng)
        return draws

    def logpdf(self, positions: Array) -> Array:
        continuous = positions if self.histograms is None else positions[:, ~self.discrete]
        components = range(len(self.mixture.dof))
        terms = np.array([rows_to_base(self.mixture, c, continuous)[1] for c in components])
        if self.histograms is not None:
            terms += self.histograms.logpmf(positions[:, self.discrete])
        return np.logaddexp.reduce(terms, axis=0)
