"""Choose the atom's constant k: a larger one gives more tours, and more rejections for each."""

from collections.abc import Sequence

import numpy as np

from pymc_regen._types import Array

#: Below this many regenerations a draw, tours count for as much as effective draws do.
_WANTED_RATE = 0.2
#: A chance of re-entry that rests on fewer accepted trial draws than this is not trusted.
_MIN_ACCEPTED = 4


def acceptance(under_target: Array, log_k: float) -> Array:
    """The chance that the atom accepts each draw of π, from log π − log φ there."""
    return np.exp(np.minimum(0, log_k - under_target))


def trials_per_evaluation(size: int) -> float:
    """How many batched trial draws cost as much as one density evaluation in a Python step.

    Python's overhead rules in a small model, and arithmetic on ``size`` numbers in a large one.
    A formula stands in for a clock, so that a seed fixes k.
    """
    return (2000 + size) / (80 + 1.5 * size)


def choose_log_k(
    under_target: Array,
    under_reentry: Array,
    *,
    move_cost: float,
    correlation: float,
    share: float = 1.0,
) -> float:
    """The log k that promises the most effective draws for the work done.

    Parameters
    ----------
    under_target, under_reentry : array
        log π − log φ at draws of π that φ was not fitted to, and at draws of φ.
    move_cost : float
        The work of one move of the wrapped sampler, in units of one trial draw from φ.
    correlation : float
        The lag-one autocorrelation of the wrapped sampler alone.
    share : float
        The share of iterations that propose the atom.
    """
    finite = under_reentry[np.isfinite(under_reentry)]
    if len(finite) <= _MIN_ACCEPTED:
        raise ValueError(
            f"The posterior density is zero at {len(under_reentry) - len(finite):,} of "
            f"{len(under_reentry):,} draws from the re-entry density. Pass a `reentry` that "
            "lies within the posterior's support, on PyMC's unconstrained space."
        )

    def merit(log_k: float) -> float:
        accepted = np.exp(np.minimum(0, finite - log_k)).sum()
        if accepted < _MIN_ACCEPTED:
            return -np.inf
        chances = share * acceptance(under_target, log_k)
        rate = chances.mean()
        work = move_cost + rate * len(under_reentry) / accepted
        # Averaged over draws, since the chain lingers just where it seldom regenerates.
        memory = correlation * (1 - chances)
        return min(1, rate / _WANTED_RATE) / np.mean((1 + memory) / (1 - memory)) / work

    # At the anchor enough trial draws are sure to be accepted, however widely the weights spread.
    anchor = np.sort(finite)[-_MIN_ACCEPTED - 1]
    return float(max(anchor + np.arange(-15, np.log(len(finite)), 0.125), key=merit))


def slowest_correlation(pilots: Sequence[Array]) -> float:
    """The largest lag-one autocorrelation of any coordinate, about the mean of all pilots."""
    variance = np.concatenate(pilots).var(axis=0)
    jumps = np.mean(np.concatenate([np.diff(draws, axis=0) for draws in pilots]) ** 2, axis=0)
    moving = variance > 0
    return float(np.clip(1 - np.min(jumps[moving] / variance[moving], initial=2) / 2, 0, 0.999))
