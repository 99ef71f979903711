"""What the engine's steps cost. The figures are roughly nanoseconds; only their ratios matter."""

import numpy as np

from pymc_regen._engine.moves.discrete import MOST_GIBBS_VALUES, PROPOSALS
from pymc_regen._kernels.atom_plan import Costs
from pymc_regen._kernels.compiled.target import CompiledTarget
from pymc_regen._transport.layers.whitening import WORK_PER_DIRECTION
from pymc_regen._transport.transport import TransportMixture
from pymc_regen._types import Array

_WORK_A_STORED_DRAW = 15_000.0
_USUAL_DRAWS = 1000
#: The work of warm-up with its fits, over that of its evaluations.
_WITH_FITS = 1.5


def affordable_rank(target: CompiledTarget, size: int) -> int:
    """The largest rank of a whitening map that costs no more than the gradient."""
    return max(16, int(target.work / (2 * WORK_PER_DIRECTION * size)))


def leapfrog_work(target: CompiledTarget, maps: TransportMixture) -> float:
    return target.work + 2 * maps.work()


def sweep_evaluations(target: CompiledTarget) -> float:
    """The evaluations in one sweep over the discrete coordinates."""
    others = target.ranges[1] - target.ranges[0]
    return float(np.where(others < MOST_GIBBS_VALUES, others, PROPOSALS).sum())


def costs_of(target: CompiledTarget, maps: TransportMixture, stats: Array, spent: float) -> Costs:
    """The costs that the plan of re-entries weighs, from the statistics of some draws.

    A pilot ``spent`` so many evaluations on warm-up. They are shared among the draws of a usual
    chain, since a long warm-up makes a poor draw all the more wasteful.
    """
    leapfrog = leapfrog_work(target, maps)
    moved = stats["n_steps"] > 0
    steps = (stats["n_steps"] + stats["halving"])[moved].sum() / max(1, moved.sum())
    return Costs(
        # The evaluations of a sweep need no gradient, and a move after a re-entry needs one more.
        move=(steps + sweep_evaluations(target) / 2 + 1) * leapfrog,
        trial=target.work / 2 + len(maps.dof) * maps.work(),
        overhead=_WORK_A_STORED_DRAW + _WITH_FITS * spent / _USUAL_DRAWS * leapfrog,
    )
