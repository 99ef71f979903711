"""What the engine's steps cost. The figures are roughly nanoseconds; only their ratios matter."""

import numpy as np

from pymc_regen._engine.moves.discrete import MOST_GIBBS_VALUES, PROPOSALS
from pymc_regen._kernels.atom_plan import Costs
from pymc_regen._kernels.compiled.target import CompiledTarget
from pymc_regen._transport.layers.whitening import WORK_A_DIRECTION
from pymc_regen._transport.transport import TransportMixture

_WORK_A_STORED_DRAW = 15_000.0


def affordable_rank(target: CompiledTarget, size: int) -> int:
    """The most directions that cost no more than the gradient."""
    return int(np.clip(target.work / (2 * WORK_A_DIRECTION * size), 16, 200))


def leapfrog_work(target: CompiledTarget, maps: TransportMixture) -> float:
    return target.work + 2 * maps.work()


def sweep_evaluations(target: CompiledTarget) -> float:
    others = target.ranges[1] - target.ranges[0]
    return float(np.where(others < MOST_GIBBS_VALUES, others, PROPOSALS).sum())


def costs_of(target: CompiledTarget, maps: TransportMixture, steps: float, spent: float) -> Costs:
    """A NUTS move takes ``steps`` leapfrog steps.

    Warm-up ``spent`` some evaluations an iteration, which makes a poor draw all the more wasteful.
    """
    leapfrog = leapfrog_work(target, maps)
    return Costs(
        move=(steps + 1) * leapfrog,
        trial=target.work / 2 + len(maps.dof) * maps.work(),
        overhead=_WORK_A_STORED_DRAW + 1.5 * spent * leapfrog,
    )
