"""A Hamiltonian move, by NUTS or static HMC, in the base space of the chain's component."""

import math

import numpy as np

from pymc_regen._engine.settings import EngineSettings
from pymc_regen._engine.state import Chain, Row, locate, log_term_at
from pymc_regen._jit import inlined, inner
from pymc_regen._kernels.compiled.integrators import LEAPFROG, MICROCANONICAL, SPLIT
from pymc_regen._kernels.compiled.leapfrog import BaseSpaceDensity
from pymc_regen._kernels.compiled.nuts import nuts
from pymc_regen._kernels.compiled.static_hmc import static_hmc
from pymc_regen._kernels.compiled.target import log_density_and_gradient
from pymc_regen._transport.vectors import copy

NUTS = -1
_CAREFUL_STEP = 0.25
#: A static trajectory's length varies by this fraction either way, so that none is periodic.
_LENGTH_JITTER = 0.4
#: Static HMC halves a step at this multiple of NUTS's tolerance.
_STATIC_TOLERANCE = 2.0
#: It aims at this fraction of NUTS's rejection rate, since a rejection wastes its whole trajectory.
_STATIC_REJECTION = 0.6


@inlined
def _draw_move(settings: EngineSettings, at_top: bool, rng: np.random.Generator) -> int:
    """The index of a static move, or ``NUTS``. With no static move it uses no random number.

    Below the top level NUTS is used only if there is no static move, since the density there is
    nearer to φ, and its divergences are not reported.
    """
    rest = rng.random() if at_top and len(settings.static_share) else 0.0
    move = len(settings.static_share) - 1
    while move != NUTS and rest >= settings.static_share[move]:
        rest -= settings.static_share[move]
        move -= 1
    return move


@inner
def hamiltonian(chain: Chain, info: Row, rng: np.random.Generator) -> None:
    """Make one trajectory: always below the top level, and there with chance ``moves_per_draw``."""
    state, settings = chain.state, chain.settings
    at_top, several = state.level == len(settings.betas) - 1, len(chain.maps.dof) > 1
    if not len(chain.x) or (at_top and not rng.random() < settings.moves_per_draw):
        return
    if not state.has_gradient:
        log_density_and_gradient(chain.target, chain.x, chain.gradient)
        state.has_gradient = True
        info.n_evaluations += 1
    odds = 0.0
    if several:
        locate(chain, rng)
        odds = state.log_phi - log_term_at(chain, state.component)
        copy(chain.x, chain.spare[0])
        copy(chain.gradient, chain.spare[1])

    c, beta, move = state.component, settings.betas[state.level], _draw_move(settings, at_top, rng)
    step_size = settings.step_size[c] if move == NUTS else settings.static_step_size[move]
    info.step_size_bar, info.static_move = step_size, move
    if settings.careful_share and rng.random() < settings.careful_share:
        step_size *= _CAREFUL_STEP
    integrator = LEAPFROG if move == NUTS else settings.static_integrator[move]
    if integrator == SPLIT:  # Its error is that of the log weight's force, which β scales down.
        step_size /= math.sqrt(beta)
    density = BaseSpaceDensity(chain.target, chain.maps, c, beta, chain.tape, integrator)
    tolerance, logp, work = settings.tolerance, state.logp, chain.tree
    if move == NUTS:
        made = nuts(density, step_size, tolerance, settings.max_depth, logp, work, rng)
    else:
        length = settings.static_length[move] * (1 + _LENGTH_JITTER * (2 * rng.random() - 1))
        steps = int(min(length / step_size + 1, (1 << settings.max_depth) - 1))
        step_size = min(step_size, length / steps)
        made = static_hmc(density, step_size, _STATIC_TOLERANCE * tolerance, steps, logp, work, rng)
    info.step_size = step_size
    info.n_evaluations += made.evaluations
    locate(chain, rng)
    if several:  # The trajectory ignored how the component's responsibility varies.
        odds += log_term_at(chain, c) - state.log_phi
    if several and not rng.random() < math.exp(beta * odds):
        copy(chain.spare[0], chain.x)
        copy(chain.spare[1], chain.gradient)
        locate(chain, rng)
        info.energy = np.nan
    else:
        has_usual_energy = at_top and integrator != MICROCANONICAL
        state.logp, info.energy = made.logp, made.energy if has_usual_energy else np.nan

    if at_top:
        info.diverging |= made.diverging  # A draw may follow several trajectories.
        info.reached_max_treedepth |= made.unfinished
        info.n_steps += made.steps
        info.halving += made.evaluations - made.steps
        info.acceptance_rate, info.tree_depth = made.acceptance, made.depth
        info.index_in_trajectory = made.offset
        info.energy_error, info.max_energy_error = made.energy_error, made.max_energy_error
        if settings.target_accept > 0:
            state.adapted += 1
            rejection = (1 - settings.target_accept) * (1 if move == NUTS else _STATIC_REJECTION)
            miss = made.acceptance - (1 - rejection)
            factor = math.exp(2 * miss / (state.adapted + 2) ** 0.6)
            if move == NUTS:
                settings.step_size[c] *= factor
            else:
                longest = (1 + _LENGTH_JITTER) * settings.static_length[move]
                settings.static_step_size[move] = min(factor * info.step_size_bar, longest)
