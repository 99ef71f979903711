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


def distance_bound(lengths: Array, confidence: float, rng: np.random.Generator) -> float:
    """2c / √m, which bounds the total-variation error of the mixture (Theorem 2).

    It is never less than what lengths that were not seen could hide, though c is 0 when all agree.
    """
    tours = len(lengths)
    unseen = -math.log1p(-confidence) / tours
    return 2 * max(bridge_quantile(lengths, confidence, rng) / math.sqrt(tours), unseen)


def tours_for_distance(tours: int, bound: float, distance: float) -> int:
    """m = 4c² / γ², from the bound that a number of tours gave."""
    return math.ceil(tours * (bound / distance) ** 2)


def affordable_ages(weights: Array, draws: int, steps: int) -> int:
    """How many ages of the mixture to keep, so that the draws should cost half of ``steps``.

    A draw at age t takes E τ / P(τ ≥ t) = 1 / pₜ steps on average. So each age adds one step to the
    mean cost of a draw, and the oldest must not risk the budget alone.
    """
    mean_costs = np.arange(1, len(weights) + 1) / np.cumsum(weights)
    return max(1, int(np.sum((2 * draws * mean_costs <= steps) & (10 / weights <= steps))))
