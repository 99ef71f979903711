"""Choose the atom's constant k, and how often to move, for effective draws per unit of work.

A larger k gives more tours, and more rejections for each. Work is counted from evaluations and the
sizes of arrays, never timed, so a seed fixes the choice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_regen._kernels.atom import acceptance
from pymc_regen._transport.constant import log_normaliser
from pymc_regen._types import Array

_WANTED_RATE = 0.2  # tours for each proposal of the atom
_CHEAP_REENTRY_WORK, _MOST_REENTRY_WORK = 0.5, 6.0  # in moves a draw
_TRIALS_A_DRAW = np.geomspace(0.25, 2048, 27)
#: A chance of re-entry that rests on fewer accepted trial draws than this is not trusted.
_MIN_ACCEPTED = 4
_LEAST_TAIL_INDEX = 0.45
_BULK, _TAIL = 0.95, np.geomspace(0.05, 1e-5, 20)  # the tail's levels are survival probabilities


class Costs(NamedTuple):
    """The work of one move, of one trial draw from φ, and of a draw whatever is done for it."""

    move: float
    trial: float
    overhead: float = 0.0


class AtomPlan(NamedTuple):
    """A choice of k and of the moves for each draw, with its predicted tours and work a draw."""

    log_k: float
    move_share: float
    rate: float
    work: float


def make_plan(
    under_target: Array,
    under_reentry: Array,
    costs: Costs,
    refresh: float,
    *,
    move_shares: Sequence[float] = (1.0,),
    atom_share: float = 1.0,
    largest_log_k: float = np.inf,
    least_rate: float = _WANTED_RATE,
) -> AtomPlan:
    """The best plan that makes enough tours, or failing that the one that makes the most.

    Parameters
    ----------
    under_target, under_reentry : array
        log π − log φ at draws of π that φ was not fitted to, and at draws of φ.
    refresh : float
        What a move is worth in independent draws: one minus the correlation across it.
    move_shares : sequence of float
        The shares of draws that may be given a move. Above one, the moves for each draw.
    atom_share : float
        The share of draws that propose the atom.
    least_rate : float
        The tours for each proposal that are enough where more would not be cheap.
    """
    reached = under_target[np.isfinite(under_target)]
    log_z = log_normaliser(under_target, under_reentry)
    if len(reached) < 2 or not np.isfinite(log_z):
        return AtomPlan(largest_log_k, 1.0, 0.0, costs.move)
    # A proposal of the atom costs k / Z trial draws.
    most_work = _MOST_REENTRY_WORK * costs.move
    affordable = _TRIALS_A_DRAW * atom_share * costs.trial <= most_work
    log_k = np.minimum(log_z + np.log(_TRIALS_A_DRAW[affordable]), largest_log_k)
    levels, mass = _with_unseen_tail(reached)
    chance = atom_share * acceptance(levels, log_k[:, None])
    rate = chance @ mass * (len(reached) / len(under_target))

    # A draw is held for a geometric time, until a re-entry or a move replaces it. The posterior's
    # tails are held longest, so the mean square weighs them more than a mean would.
    shares = np.array(move_shares)
    kept = (1 - refresh * np.minimum(shares, 1)) ** np.maximum(shares, 1)
    replaced = 1 - kept[:, None, None] * (1 - chance)
    autocorrelation_time = np.sqrt((2 / replaced - 1) ** 2 @ mass)
    work = shares[:, None] * costs.move + atom_share * np.exp(log_k - log_z) * costs.trial
    cheap = rate[work[0] <= (shares[0] + _CHEAP_REENTRY_WORK) * costs.move].max(initial=0)
    wanted = np.clip(cheap, atom_share * least_rate, atom_share * _WANTED_RATE)
    enough = rate >= min(wanted, rate[-1])
    loss = np.where(enough, autocorrelation_time * (work + costs.overhead), np.inf)
    i, j = np.unravel_index(loss.argmin(), loss.shape)
    return AtomPlan(log_k[j], shares[i], rate[j], work[i, j])


def largest_feasible_log_k(under_reentry: Array) -> float:
    """The largest log k at which enough trial draws are accepted, for a sampler with no ladder."""
    finite = np.sort(under_reentry[np.isfinite(under_reentry)])
    if len(finite) <= _MIN_ACCEPTED:
        raise ValueError(
            f"The posterior density is zero at {len(under_reentry) - len(finite):,} of "
            f"{len(under_reentry):,} draws from the re-entry density. Pass a `reentry` that "
            "lies within the posterior's support, on PyMC's unconstrained space."
        )
    # At the first of these enough are sure to be accepted, however widely the weights spread.
    log_k = finite[-_MIN_ACCEPTED - 1] + np.arange(0, np.log(len(finite)), 0.125)
    accepted = np.exp(np.minimum(0, finite - log_k[:, None])).sum(axis=1)
    return float(log_k[accepted >= _MIN_ACCEPTED][-1])


def _with_unseen_tail(log_weights: Array) -> tuple[Array, Array]:
    """A discrete distribution of the log weights, as its values and their probabilities.

    Its tail is extrapolated, since a run meets larger weights than tuning has.
    """
    ordered = np.sort(log_weights)
    cut = min(int(_BULK * len(ordered)), len(ordered) - 2)
    bulk = ordered[np.linspace(0, cut, 40).astype(int)]
    # The tail is Pareto. Its index has a floor, as a short pilot can make it look too thin.
    index = max(
        (ordered[cut + 1 :] - ordered[cut]).mean(), _LEAST_TAIL_INDEX + min(ordered.std(), 1) / 3
    )
    tail = ordered[cut] + index * np.log(_TAIL[0] / _TAIL[1:])
    return np.concatenate([bulk, tail]), np.concatenate([np.full(40, _BULK / 40), -np.diff(_TAIL)])


def slowest_correlation(pilots: Sequence[Array]) -> float:
    """The largest lag-one autocorrelation of any coordinate, about the mean of all pilots."""
    variance = np.concatenate(pilots).var(axis=0)
    jumps = np.mean(np.concatenate([np.diff(draws, axis=0) for draws in pilots]) ** 2, axis=0)
    moving = variance > 0
    return float(np.clip(1 - np.min(jumps[moving] / variance[moving], initial=2) / 2, 0, 0.999))
