"""Tune a tempered path from the re-entry density to a posterior that it does not overlap."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regen._engine.run import EngineDraws, join
from pymc_regen._transport.categorical import drop_infinite
from pymc_regen._transport.constant import log_normaliser
from pymc_regen._types import Array

#: The gap between levels, times the sd of the log weight. It rejects about 40% of the changes.
_RUNG = 1.1
_WORST_REJECTION = 0.65
_SHORTER_TRIES = 5
_MOST_LEVELS = 200
_WANTED_RATE = 0.06  # tours a draw
_MOST_MOVES_A_DRAW = 60.0
_LEVEL_DRAWS, _LEVEL_BURN, _TRIAL_DRAWS = 160, 8, 240


class Ladder(NamedTuple):
    """The levels of simulated tempering, with the fields of `EngineSettings`."""

    betas: Array
    log_odds: Array


def one_level(beta: float = 1.0) -> Ladder:
    return Ladder(np.array([beta]), np.empty(0))


def atom_ladder(log_k: float) -> Ladder:
    return Ladder(np.array([0.0, 1.0]), np.array([log_k]))


def tune_ladder(
    at_top: Array,
    at_foot: Callable[[int], Array],
    walk: Callable[[Ladder, Sequence[Array], int], list[EngineDraws]],
    starts: Sequence[Array],
) -> tuple[Ladder, float]:
    """A ladder, and the evaluations that its excursions will take for each draw.

    ``at_top`` is log π − log φ at draws from π, and ``at_foot(n)`` gives it at n draws from φ.
    ``walk(ladder, positions, n)`` makes n draws after each position.
    """
    positions = starts

    def go_on(ladder: Ladder, draws: int) -> list[EngineDraws]:
        nonlocal positions
        made = walk(ladder, positions, draws)
        positions = [part.positions[-1] for part in made]
        return made

    def weights_at(beta: float) -> Array:
        if beta == 0:
            return at_foot(_LEVEL_DRAWS)
        made = go_on(one_level(beta), _LEVEL_BURN + -(-_LEVEL_DRAWS // len(starts)))
        return drop_infinite(np.concatenate([p.stats["log_weight"][_LEVEL_BURN:] for p in made]))

    ladder = build_ladder(drop_infinite(at_top), weights_at)
    if not np.isfinite(ladder.log_odds).all():
        raise RuntimeError(
            "No draw from the re-entry density has a finite log density. Give hard constraints "
            "as transforms of the variables, not as Potentials."
        )
    positions, rounds = starts, -(-_TRIAL_DRAWS // (10 * len(starts)))
    return _with_enough_tours(
        ladder, join([part for _ in range(rounds) for part in go_on(ladder, 10)]).stats
    )


def build_ladder(at_top: Array, weights_at: Callable[[float], Array]) -> Ladder:
    """Step down from β = 1 with levels about equally hard to cross, and equally visited.

    ``weights_at(β)`` gives log π − log φ at draws from that level, and ``at_top`` at β = 1.
    """
    betas, log_odds, above = [1.0], [], at_top
    while betas[-1] > 0:
        gap = _RUNG / (above.std() + 1e-12) if len(betas) < _MOST_LEVELS else betas[-1]
        for tries in range(_SHORTER_TRIES + 1):
            gap = betas[-1] if gap > 0.8 * betas[-1] else gap
            below = weights_at(betas[-1] - gap)
            log_ratio = log_normaliser(gap * above, gap * below)
            rejection = 1 - np.exp(np.minimum(0, log_ratio - gap * above)).mean()
            if (
                rejection < _WORST_REJECTION
                or tries == _SHORTER_TRIES
                or len(betas) >= _MOST_LEVELS
            ):
                break
            gap /= 2.5
        betas.append(betas[-1] - gap)
        log_odds.append(log_ratio)
        above = below
    return Ladder(np.array(betas[::-1]), np.array(log_odds[::-1]))


def _with_enough_tours(ladder: Ladder, trial: Array) -> tuple[Ladder, float]:
    """Reweight the lower levels for enough tours, given the statistics of a trial.

    Both the tours and the moves made below the top grow about in proportion to their weight.
    """
    rate = (trial["regeneration"].sum() + 0.5) / len(trial)
    factor = min(_WANTED_RATE / rate, _MOST_MOVES_A_DRAW / (2 * len(ladder.log_odds)))
    log_odds = ladder.log_odds.copy()
    log_odds[-1] += np.log(factor)
    below_top = trial["n_evaluations"] - trial["n_steps"] - trial["halving"]
    return Ladder(ladder.betas, log_odds), factor * below_top.mean()
