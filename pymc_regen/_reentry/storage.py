"""A fitted re-entry density as named arrays, the form in which traces store it."""

from pymc_regen._reentry.categorical import Histograms
from pymc_regen._reentry.density import Density
from pymc_regen._reentry.fitted import FittedDensity
from pymc_regen._reentry.transport import Mixture, as_mixture
from pymc_regen._types import Tuned

_PREFIX = "reentry."


def pack(density: Density) -> Tuned:
    """Empty for a user's own density, which is not stored."""
    if not isinstance(density, FittedDensity):
        return {}
    arrays = {"discrete": density.discrete, **density.mixture._asdict()}
    if density.histograms is not None:
        arrays |= density.histograms._asdict()
    return {_PREFIX + name: array for name, array in arrays.items()}


def has_density(tuned: Tuned) -> bool:
    return _PREFIX + "discrete" in tuned


def unpack(tuned: Tuned) -> FittedDensity:
    discrete = tuned[_PREFIX + "discrete"].astype(bool)
    histograms = None
    if discrete.any():
        histograms = Histograms(*(tuned[_PREFIX + name] for name in Histograms._fields))
    mixture = as_mixture([tuned[_PREFIX + name] for name in Mixture._fields])
    return FittedDensity(mixture, discrete, histograms)
