"""The compiled engine as the driver sees it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._bridge.jit import NotCompilableError, compiled_model
from pymc_regen._engine import run as compiled
from pymc_regen._engine.settings import PREFIX, Settings
from pymc_regen._engine.warm_up import SHORTEST_WARM_UP, WarmUp
from pymc_regen._reentry.storage import pack, unpack
from pymc_regen._sampling.execution.protocol import TourSampler
from pymc_regen._stored import load, store
from pymc_regen._types import Array, Block, Tuned

EngineUnavailable = NotCompilableError

_WORK_A_CHUNK = 1e8


class CompiledNUTS(TourSampler):
    """For continuous models that numba compiles."""

    name = "CompiledNUTS"
    threaded = True

    def __init__(
        self, flat: FlatModel, *, target_accept: float = 0.8, max_treedepth: int = 10
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        if not 1 <= max_treedepth <= 30:
            raise ValueError(f"max_treedepth must lie between 1 and 30, not {max_treedepth}.")
        compiled_model(flat, check=True)
        self._flat = flat
        self._target_accept, self._max_depth = float(target_accept), int(max_treedepth)

    def warm_up(
        self,
        starts: Sequence[Array],
        tune: int,
        rng: np.random.Generator,
        cores: int,
        advance: Callable[[int], None],
    ) -> tuple[Tuned, list[Block]]:
        target = compiled_model(self._flat).target()
        length = max(tune, SHORTEST_WARM_UP)
        with ThreadPoolExecutor(cores) as threads:
            each = threads.map if cores > 1 else map
            tuning, pilots = WarmUp(
                target,
                self._flat.layout.slices,
                self._target_accept,
                self._max_depth,
                rng,
                each,
                lambda n: advance(n * tune // length),
            ).run(starts, length)
        tuned = pack(tuning.density) | store(tuning.settings, PREFIX)
        kept = slice(length - tune, None)
        return tuned, [_as_pilot(pilot.rows(kept)) for pilot in pilots]

    def chunk(self, tuned: Tuned) -> int:
        return int(np.clip(_WORK_A_CHUNK / load(Settings, tuned, PREFIX).work, 10, 20_000))

    def run(
        self,
        tuned: Tuned,
        rng: np.random.Generator,
        *,
        draws: int,
        tours: int | None = None,
        after: Array | None = None,
    ) -> Block:
        target, maps = compiled_model(self._flat).target(), unpack(tuned).maps
        settings, chunk = load(Settings, tuned, PREFIX), self.chunk(tuned)
        parts = []
        while True:
            wanted = min(draws, chunk)
            parts.append(compiled.advance(target, maps, settings, after, wanted, rng, tours=tours))
            draws -= wanted
            closed = len(parts[-1].positions) < wanted
            if closed or not draws:
                return compiled.join(parts).as_block(closed)
            after = parts[-1].positions[-1]
            if tours is not None:
                tours -= int(parts[-1].stats["regeneration"].sum())


def _as_pilot(draws: compiled.Draws) -> Block:
    block = draws.as_block()
    block.stats["reached_max_treedepth"][:] = False  # PyMC does not report it while tuning.
    return block
