"""Where a model's density on the unconstrained space does not integrate as its priors do."""

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import CircularTransform

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._types import Array


def unnormalised_priors(model: pm.Model) -> list[str]:
    """The free variables with a transform of the user's, such as ``ordered``, that may cut them."""
    return [
        rv.name
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
        and type(transform) is not type(_default_transform(rv.owner.op, rv))
    ]


def repeats_itself(flat: FlatModel, positions: Array) -> Array:
    """True where an angle lies outside its first turn, so that the point is counted elsewhere."""
    outside = np.zeros(len(positions), bool)
    for rv, where in zip(flat.model.free_RVs, flat.layout.slices, strict=True):
        if isinstance(flat.model.rvs_to_transforms[rv], CircularTransform):
            outside |= (np.abs(positions[:, where]) > np.pi).any(axis=1)
    return outside
