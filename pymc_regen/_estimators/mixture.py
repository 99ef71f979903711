"""The target as a mixture over the ages of a tour (Hobert, Jones and Robert 2006, section 3)."""

import math

import numpy as np

from pymc_regen._types import Array


def mixture_weights(lengths: Array) -> Array:
    """p̂ₜ for t = 1, 2, … up to the longest tour (equation 8)."""
    at_least = np.cumsum(np.bincount(lengths)[:0:-1])[::-1]
    return at_least / at_least.sum()


def bridge_quantile(
    lengths: Array, confidence: float, rng: np.random.Generator, simulations: int = 10_000
) -> float:
    """The c with P(Σₜ |B(F(t))| < c) = ``confidence``, for a Brownian bridge B (equation 10)."""
    values, counts = np.unique(lengths, return_counts=True)
    above = 1 - np.cumsum(counts) / len(lengths)
    bridge, total, before = np.zeros(simulations), np.zeros(simulations), 1.0
    # F is constant from one observed length to the next, and B(1) = 0.
    for gap, left in zip(np.diff(values), above[:-1], strict=True):
        shrink = left / before
        bridge = shrink * bridge + rng.normal(0, math.sqrt(shrink * (before - left)), simulations)
        total += gap * np.abs(bridge)
        before = left
    return float(np.quantile(total, confidence))


def distance_bound(quantile: float, tours: int) -> float:
    """The total-variation bound that so many tours give (Theorem 2)."""
    return 2 * quantile / math.sqrt(tours)


def tours_for_distance(quantile: float, distance: float) -> int:
    """m = 4c² / γ²."""
    return math.ceil((distance_bound(quantile, 1) / distance) ** 2)


def expected_costs(weights: Array) -> Array:
    """The mean number of steps in the tours run until one reaches each age: E τ / P(τ ≥ t)."""
    return 1 / weights
