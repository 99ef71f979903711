"""Non-reversible simulated tempering (Biron-Lattes, Campbell and Bouchard-Côté 2024)."""

import math

import numpy as np

from pymc_regen._engine.state import Chain, Row
from pymc_regen._jit import inner


@inner
def change_level(chain: Chain, info: Row, rng: np.random.Generator) -> None:
    """Go one level further the same way, or else turn round."""
    state, settings = chain.state, chain.settings
    rung = state.level if state.upward else state.level - 1
    gap = settings.betas[rung + 1] - settings.betas[rung]
    log_rise = gap * (state.logp - state.log_phi) - settings.log_odds[rung]
    if rng.random() < math.exp(log_rise if state.upward else -log_rise):
        state.level += 1 if state.upward else -1
    else:
        state.upward = not state.upward
