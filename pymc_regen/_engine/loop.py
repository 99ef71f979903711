"""The engine's transition: sometimes a NUTS move, then an excursion towards the re-entry density.

An excursion is non-reversible simulated tempering (Biron-Lattes, Campbell and Bouchard-Côté 2024)
on the path φ^(1−β) π^β, and only its returns to β = 1 are kept. At β = 0 the state is drawn
afresh from φ, so the next return starts a tour. With the ladder (0, 1) this is exactly Brockwell
and Kadane's atom.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_regen._jit import inner, kernel
from pymc_regen._kernels.compiled.nuts import STATE, Move, copy, nuts
from pymc_regen._kernels.compiled.target import Addresses, log_density, log_density_and_gradient
from pymc_regen._reentry.transport import Mixture, draw_base, from_base, log_term, to_base
from pymc_regen._types import Array

#: The columns of a draw's statistics.
COLUMNS = (
    "regeneration",
    "lp",
    "log_weight",
    "energy",
    "step_size",
    "acceptance_rate",
    "tree_depth",
    "n_steps",
    "diverging",
    "n_evaluations",
)
_LONGEST_EXCURSION = 2_000_000  # evaluations
_CAREFUL_STEP = 0.25
LOST = -1


class Settings(NamedTuple):
    """``log_odds[i]`` is the log of level i's constant over that of the level above: BK's log k.

    A ladder of one level makes no excursions. A positive ``target_accept`` adapts ``step_size``,
    which has one entry a component, in place. A ``careful_share`` of the NUTS moves take much
    smaller steps, which lets a chain out of a region that is too curved for the usual ones.
    """

    betas: Array
    log_odds: Array
    step_size: Array
    nuts_share: float
    max_depth: int
    target_accept: float
    careful_share: float


@inner
def _locate(
    mixture: Mixture, x: Array, z: Array, rng: np.random.Generator
) -> tuple[float, int, float]:
    """log φ(x), a component drawn by its responsibility for x, and its log Jacobian."""
    total, chosen, chosen_jacobian = -np.inf, 0, 0.0
    for c in range(len(mixture.dof)):
        log_jacobian = to_base(mixture, c, x, z)
        term = log_term(mixture, c, z, log_jacobian)
        total = term if c == 0 else np.logaddexp(total, term)
        if c == 0 or rng.random() < math.exp(term - total):
            chosen, chosen_jacobian = c, log_jacobian
    return total, chosen, chosen_jacobian


@inner
def _fresh(
    mixture: Mixture, x: Array, z: Array, rng: np.random.Generator
) -> tuple[float, int, float]:
    """Draw x from φ, and return what ``_locate`` would."""
    c, rest = 0, rng.random() - math.exp(mixture.log_share[0])
    while rest > 0 and c + 1 < len(mixture.dof):
        c += 1
        rest -= math.exp(mixture.log_share[c])
    draw_base(mixture.dof[c], rng, z)
    log_jacobian = from_base(mixture, c, z, x)
    if len(mixture.dof) > 1:
        return _locate(mixture, x, z, rng)
    return log_term(mixture, c, z, log_jacobian), c, log_jacobian


@kernel
def fill(
    target: Addresses,
    mixture: Mixture,
    settings: Settings,
    started: bool,
    tours: int,
    work: Array,
    spare: Array,
    rng: np.random.Generator,
    positions: Array,
    gradients: Array,
    stats: Array,
) -> int:
    """Fill the rows of the last three arrays from ``work[STATE]``; ``gradients`` may have none.

    Stops at the draw that would start one more tour than ``tours``. Returns the number of rows
    filled, or ``LOST`` if an excursion does not come back.
    """
    x, gradient, z = work[STATE, 0], work[STATE, 1], spare[2]
    top, several = len(settings.betas) - 1, len(mixture.dof) > 1
    logp, log_phi, c, log_jacobian = -np.inf, 0.0, 0, 0.0
    if started:
        logp = log_density(target, x)
        log_phi, c, log_jacobian = _locate(mixture, x, z, rng)
    level = top if started else 0
    has_gradient, adapted = False, 0
    for row in range(len(positions)):
        shown = Move(logp, np.nan, np.nan, 0, 0, False)
        regenerated, energy, evaluations, upward = False, np.nan, 0, False
        step_size = settings.step_size[c]
        while True:
            if level == 0 and top > 0:
                log_phi, c, log_jacobian = _fresh(mixture, x, z, rng)
                logp = log_density(target, x)
                evaluations += 1
                regenerated, upward, has_gradient, energy = True, True, False, np.nan
            elif level < top or rng.random() < settings.nuts_share:
                if not has_gradient:
                    log_density_and_gradient(target, x, gradient)
                    evaluations += 1
                    has_gradient = True
                odds = 0.0
                if several:
                    log_phi, c, log_jacobian = _locate(mixture, x, z, rng)
                    odds = log_phi - log_term(mixture, c, z, to_base(mixture, c, x, z))
                    copy(x, spare[0])
                    copy(gradient, spare[1])
                beta, step_size, used = settings.betas[level], settings.step_size[c], c
                if settings.careful_share and rng.random() < settings.careful_share:
                    step_size *= _CAREFUL_STEP
                move = nuts(
                    target, mixture, c, beta, step_size, settings.max_depth, logp, work, rng
                )
                evaluations += move.steps
                log_phi, c, log_jacobian = _locate(mixture, x, z, rng)
                if several:
                    # NUTS ignored how the component's responsibility varies: correct for that.
                    odds += log_term(mixture, used, z, to_base(mixture, used, x, z)) - log_phi
                if several and not rng.random() < math.exp(beta * odds):
                    copy(spare[0], x)
                    copy(spare[1], gradient)
                    log_phi, c, log_jacobian = _locate(mixture, x, z, rng)
                    energy = np.nan
                else:
                    logp, energy = move.logp, move.energy if level == top else np.nan
                if level == top:
                    shown = move
                    if settings.target_accept > 0:
                        adapted += 1
                        miss = move.acceptance - settings.target_accept
                        settings.step_size[used] *= math.exp(2 * miss / (adapted + 2) ** 0.6)
            if top == 0:
                break
            rung = level if upward else level - 1
            gap = settings.betas[rung + 1] - settings.betas[rung]
            log_rise = gap * (logp - log_phi) - settings.log_odds[rung]
            if rng.random() < math.exp(log_rise if upward else -log_rise):
                level += 1 if upward else -1
            else:
                upward = not upward
            if level == top:
                break
            if evaluations > _LONGEST_EXCURSION * top:
                return LOST

        if regenerated:
            if tours == 0:
                return row
            tours -= 1
        if math.isnan(energy):  # that of the draw with a momentum of its own
            energy = rng.standard_gamma(len(x) / 2) - logp - log_jacobian
        copy(x, positions[row])
        if len(gradients):
            if not has_gradient:
                log_density_and_gradient(target, x, gradient)
                has_gradient = True
            copy(gradient, gradients[row])
        out = stats[row]
        out[0], out[1], out[2], out[3] = regenerated, logp, logp - log_phi, energy
        out[4], out[5], out[6], out[7] = step_size, shown.acceptance, shown.depth, shown.steps
        out[8], out[9] = shown.diverging, evaluations
    return len(positions)
