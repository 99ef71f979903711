"""Bring a pilot down from a start that is too steep for any leapfrog step."""

import numpy as np

from pymc_regen._kernels.compiled.target import CompiledTarget
from pymc_regen._types import Array

_STEEP = 1e6
_MOST_STEPS, _FIRST_STRIDE = 200, 0.05


def off_the_cliff(target: CompiledTarget, start: Array) -> Array:
    """Follow the gradient's signs (Riedmiller and Braun 1993), in the steep coordinates alone.

    Moving the others too would draw pilots together, and into the neck of any funnel.
    """
    position, ([logp], [gradient]) = start, target.logp_and_grad_batch(start[None])
    strides = np.full(len(gradient), _FIRST_STRIDE)
    for _ in range(_MOST_STEPS):
        if not (steep := np.abs(gradient) > _STEEP).any():
            break
        trial = position.copy()
        trial[: len(gradient)] += np.where(steep, strides * np.sign(gradient), 0)
        [new_logp], [new_gradient] = target.logp_and_grad_batch(trial[None])
        if new_logp > logp and np.isfinite(new_gradient).all():
            strides[steep] *= np.where(np.sign(new_gradient) == np.sign(gradient), 1.2, 0.5)[steep]
            position, logp, gradient = trial, new_logp, new_gradient
        else:
            strides[steep] /= 2
    return position
