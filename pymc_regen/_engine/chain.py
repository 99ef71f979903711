"""Run the compiled loop from Python."""

from typing import NamedTuple

import numpy as np

from pymc_regen._engine.loop import COLUMNS, LOST, Settings, fill
from pymc_regen._kernels.compiled.nuts import STATE, workspace
from pymc_regen._kernels.compiled.target import Target
from pymc_regen._reentry.transport import Mixture
from pymc_regen._types import Array, Block

_WHOLE, _FLAGS = ("tree_depth", "n_steps", "n_evaluations"), ("diverging",)


class Stretch(NamedTuple):
    """Consecutive draws, with their statistics in the order of ``COLUMNS``."""

    positions: Array
    gradients: Array
    stats: Array

    def column(self, name: str) -> Array:
        return self.stats[:, COLUMNS.index(name)]

    def rows(self, which: slice) -> "Stretch":
        return Stretch(*(array[which] for array in self))

    def as_block(self, max_depth: int, closed: bool = False) -> Block:
        kinds = dict.fromkeys(_WHOLE, np.int64) | dict.fromkeys(_FLAGS, np.bool_)
        names = [name for name in COLUMNS if name not in ("regeneration", "log_weight")]
        stats = {name: self.column(name).astype(kinds.get(name, np.float64)) for name in names}
        stats["reached_max_treedepth"] = self.column("tree_depth") >= max_depth
        return Block(self.positions, self.column("regeneration") > 0, stats, closed)


def join(stretches: list[Stretch]) -> Stretch:
    return Stretch(*(np.concatenate(arrays) for arrays in zip(*stretches, strict=True)))


def make_settings(
    step_size: float | Array,
    max_depth: int,
    *,
    betas: Array | tuple[float, ...] = (1.0,),
    log_odds: Array | tuple[float, ...] | float = (),
    nuts_share: float = 1.0,
    target_accept: float = 0.0,
    careful_share: float = 0.0,
) -> Settings:
    """Settings of the types that the loop is compiled for. By default, plain NUTS."""
    betas, log_odds, step_size = (np.array(a, float, ndmin=1) for a in (betas, log_odds, step_size))
    rest = float(nuts_share), int(max_depth), float(target_accept), float(careful_share)
    return Settings(betas, log_odds, step_size, *rest)


def advance(
    target: Target,
    mixture: Mixture,
    settings: Settings,
    after: Array | None,
    draws: int,
    rng: np.random.Generator,
    *,
    tours: int | None = None,
    gradients: bool = False,
) -> Stretch:
    """Make ``draws`` draws, or fewer if that would start more than ``tours`` tours."""
    size = mixture.origin.shape[1]
    work = workspace(size, settings.max_depth)
    if after is not None:
        work[STATE, 0] = after
    made = Stretch(
        np.empty((draws, size)),
        np.empty((draws * gradients, size)),
        np.empty((draws, len(COLUMNS))),
    )
    limit = draws if tours is None else int(tours)
    spare = np.empty((3, size))
    rows = fill(
        target.addresses, mixture, settings, after is not None, limit, work, spare, rng, *made
    )
    if rows == LOST:
        raise RuntimeError(
            "The sampler could not get from the re-entry density back to the posterior: the two "
            "barely overlap. Increase tune, or sample with pm.sample, whose trace rg.summary and "
            "rg.reweight also accept."
        )
    return made.rows(slice(rows))
