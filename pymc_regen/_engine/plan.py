"""Choose k and the share of NUTS moves, for effective draws per unit of work.

Work is counted from evaluations and the sizes of arrays, never timed, so a seed fixes the choice.
The constants are roughly nanoseconds; only their ratios matter.
"""

from typing import NamedTuple

import numpy as np

from pymc_regen._kernels.compiled.target import Target
from pymc_regen._reentry.constant import log_normaliser
from pymc_regen._reentry.fitted import FittedDensity
from pymc_regen._reentry.transport import Mixture
from pymc_regen._types import Array

_WANTED_RATE = 0.2  # tours a draw
_MOST_REENTRY_WORK = 6.0  # in NUTS moves a draw
_NUTS_SHARES = np.array([0.1, 0.2, 0.35, 0.5, 0.75, 1.0])  # never 0: NUTS finds what φ misses
_PROPOSALS_A_DRAW = np.geomspace(0.25, 2048, 27)
_WORK_A_STORED_DRAW = 15_000.0
_WORK_A_COORDINATE, _WORK_A_DIRECTION, _WORK_A_LINK = 6.0, 0.4, 10.0
_TRIAL_PROPOSALS = 256
_LEAST_TAIL_INDEX = 0.45
_BULK, _TAIL = 0.95, np.geomspace(0.05, 1e-5, 20)  # the tail's levels are survival probabilities


class Plan(NamedTuple):
    """``rate`` is the predicted number of tours a draw, and ``work`` the cost of a draw."""

    log_k: float
    nuts_share: float
    rate: float
    work: float


def affordable_rank(target: Target, size: int) -> int:
    """The most directions that cost no more than the gradient."""
    return int(np.clip(target.work / (2 * _WORK_A_DIRECTION * size), 16, 200))


def leapfrog_work(target: Target, mixture: Mixture) -> float:
    return target.work + 2 * _map_work(mixture)


def _map_work(mixture: Mixture) -> float:
    per_coordinate = _WORK_A_COORDINATE + _WORK_A_DIRECTION * mixture.rank.max()
    return float(mixture.origin.shape[1] * per_coordinate + _WORK_A_LINK * mixture.n_links.max())


def make_plan(
    target: Target,
    density: FittedDensity,
    log_weights: Array,
    steps: float,
    refresh: float,
    spent: float,
    rng: np.random.Generator,
) -> Plan:
    """The best plan that makes enough tours, or failing that the one that makes the most.

    ``log_weights`` is log π − log φ at draws from π that φ was not fitted to. A NUTS move takes
    ``steps`` leapfrog steps, and is worth ``refresh`` of an independent draw. Warm-up spent
    ``spent`` evaluations an iteration, which makes a poor draw all the more wasteful.
    """
    draws = density.sample(rng, _TRIAL_PROPOSALS)
    log_z = log_normaliser(log_weights, target.logp_batch(draws) - density.logpdf(draws))
    nuts_work = (steps + 1) * leapfrog_work(target, density.mixture)
    if not np.isfinite(log_z):
        return Plan(0.0, 1.0, 0.0, nuts_work)
    proposal_work = target.work / 2 + len(density.mixture.dof) * _map_work(density.mixture)
    # The atom costs k / Z proposals a draw.
    counts = _PROPOSALS_A_DRAW[_PROPOSALS_A_DRAW * proposal_work <= _MOST_REENTRY_WORK * nuts_work]
    log_k = log_z + np.log(counts)
    levels, mass = _with_unseen_tail(log_weights)
    chance = np.exp(np.minimum(0, log_k[:, None] - levels))
    rate = chance @ mass

    # A draw is held for a geometric time, until a re-entry or NUTS replaces it. The posterior's
    # tails are held longest, so the mean square weighs them more than a mean would.
    replaced = 1 - (1 - refresh * _NUTS_SHARES[:, None, None]) * (1 - chance)
    autocorrelation_time = np.sqrt((2 / replaced - 1) ** 2 @ mass)
    work = _NUTS_SHARES[:, None] * nuts_work + counts * proposal_work
    overhead = _WORK_A_STORED_DRAW + 1.5 * spent * leapfrog_work(target, density.mixture)
    loss = np.where(
        rate >= min(_WANTED_RATE, rate[-1]), autocorrelation_time * (work + overhead), np.inf
    )
    share, k = np.unravel_index(loss.argmin(), loss.shape)
    return Plan(log_k[k], _NUTS_SHARES[share], rate[k], work[share, k])


def _with_unseen_tail(log_weights: Array) -> tuple[Array, Array]:
    """Values and their probabilities. A run meets larger weights than tuning has: extrapolate."""
    ordered = np.sort(log_weights)
    cut = min(int(_BULK * len(ordered)), len(ordered) - 2)
    bulk = ordered[np.linspace(0, cut, 40).astype(int)]
    # A Pareto tail. A short pilot can make it look light, so it is never taken to be.
    index = max(
        (ordered[cut + 1 :] - ordered[cut]).mean(), _LEAST_TAIL_INDEX + min(ordered.std(), 1) / 3
    )
    tail = ordered[cut] + index * np.log(_TAIL[0] / _TAIL[1:])
    return np.concatenate([bulk, tail]), np.concatenate([np.full(40, _BULK / 40), -np.diff(_TAIL)])
