"""Tune a tempered path from the re-entry density to a posterior that it does not overlap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_regen._engine.chain import Stretch
from pymc_regen._reentry.constant import log_normaliser
from pymc_regen._types import Array

_RUNG = 1.1  # in standard deviations of the log weight, which rejects about 40% of the moves
_WORST_REJECTION = 0.65
_SHORTER_TRIES = 5
_MOST_LEVELS = 200
_WANTED_RATE = 0.06  # tours a draw
_MOST_MOVES_A_DRAW = 60.0


class Ladder(NamedTuple):
    betas: Array
    log_odds: Array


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


def pace(ladder: Ladder, trial: Stretch) -> tuple[Ladder, float]:
    """Reweight the lower levels for enough tours, after a trial; returns the factor too.

    Both the tours and the moves made below the top grow about in proportion to that factor.
    """
    rate = (trial.column("regeneration").sum() + 0.5) / len(trial.stats)
    factor = min(_WANTED_RATE / rate, _MOST_MOVES_A_DRAW / (2 * len(ladder.log_odds)))
    log_odds = ladder.log_odds.copy()
    log_odds[-1] += np.log(factor)
    return Ladder(ladder.betas, log_odds), factor
