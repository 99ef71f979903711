"""Independent histograms for the discrete coordinates of a re-entry density."""

from typing import Annotated, NamedTuple

import numpy as np

from pymc_regen._stored import Key
from pymc_regen._types import Array

_MOST_BINS = 32
_PSEUDO_COUNT = 0.5


class Histograms(NamedTuple):
    """Bins of whole numbers from ``low`` to ``high``, with ``log_mass`` (component, variable, bin).

    They span only the values seen: one beyond might index an array out of bounds in the model.
    """

    low: Annotated[Array, Key("low")]
    high: Annotated[Array, Key("high")]
    log_mass: Annotated[Array, Key("log_mass")]

    def sample(self, labels: Array, rng: np.random.Generator) -> Array:
        cumulative = np.exp(self.log_mass).cumsum(axis=-1)[labels]
        uniform = rng.random((*cumulative.shape[:2], 1)) * cumulative[..., -1:]
        start, width = self._extent((uniform >= cumulative).sum(axis=-1))
        return start + np.floor(rng.random(start.shape) * width)

    def logpmf(self, values: Array) -> Array:
        """Log probability of each row under each component, as (component, row)."""
        clipped = np.clip(values, self.low, self.high)
        bins = self._bin(clipped)
        terms = self.log_mass[:, np.arange(len(self.low)), bins] - np.log(self._extent(bins)[1])
        return np.where((values == clipped).all(axis=1), terms.sum(axis=-1), -np.inf)

    @property
    def _width(self) -> Array:
        return np.ceil((self.high - self.low + 1) / _MOST_BINS)

    def _bin(self, values: Array) -> Array:
        return ((values - self.low) // self._width).astype(int)

    def _extent(self, bins: Array) -> tuple[Array, Array]:
        start = self.low + bins * self._width
        return start, np.minimum(self._width, self.high + 1 - start)


def fit_histograms(groups: list[Array], low: Array, high: Array) -> Histograms:
    """One set of smoothed histograms for each group of draws."""
    grid = Histograms(low, high, np.empty(0))
    last = grid._bin(high)
    inside = np.arange(last.max(initial=0) + 1) <= last[:, None]
    counts = np.repeat(_PSEUDO_COUNT * inside[None], len(groups), axis=0)
    for group, values in zip(counts, groups, strict=True):
        np.add.at(group, (np.arange(len(low)), grid._bin(values)), 1)
    with np.errstate(divide="ignore"):
        return Histograms(low, high, np.log(counts / counts.sum(axis=-1, keepdims=True)))
