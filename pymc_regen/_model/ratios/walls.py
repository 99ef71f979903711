"""Observations that bound the posterior, as the largest one does under Uniform(0, θ)."""

import numpy as np

from pymc_regen._model.joint_density import Values
from pymc_regen._model.ratios.observations import Observations
from pymc_regen._types import Array

_PROBES, _HALVINGS = 60, 30


def bounding_elements(observations: Observations, values: Values) -> Array:
    """Those that first rule out a point on the way out from the draws.

    Without one of them the posterior reaches further than any weight can tell.
    """
    flat = observations.flat
    rows = np.linspace(0, len(values[flat.free_names[0]]) - 1, _PROBES).astype(int)
    inside = flat.unconstrain({name: array[rows] for name, array in values.items()})
    centre, stretch = inside.mean(axis=0), np.resize([3.0, -3.0, -8.0], _PROBES)[:, None]
    outside = np.where(flat.layout.discrete, inside, centre + stretch * (inside - centre))

    def ruled_out(positions: Array) -> Array:
        return np.isneginf(flat.terms(positions)[observations.name])

    if not (crossed := ruled_out(outside)).any():
        return np.empty(0, int)
    inside, outside = inside[crossed], outside[crossed]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        beyond = ruled_out(middle)[:, None]
        inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
    at_wall = flat.constrain(outside, flat.free_names)
    terms = observations.each(at_wall, np.arange(observations.size))
    return np.flatnonzero(np.isneginf(terms).any(axis=0))
