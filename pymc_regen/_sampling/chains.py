"""Chains of a fixed number of draws."""

from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from pymc_regen._progress import progress
from pymc_regen._sampling.execution.tasks import Runner, Stream, Stretch, cut
from pymc_regen._sampling.reporting import until_interrupted
from pymc_regen._types import Array, Block


def draw_chains(
    runner: Runner, afters: Sequence[Array | None], draws: int, show: bool
) -> list[Block]:
    """One chain after each of ``afters``; None starts a chain at a regeneration."""
    chains = _Chains(runner, afters)
    with progress("Draws", len(afters) * draws, show) as advance:
        return until_interrupted(lambda: chains.run(draws, advance), chains.so_far)


class _Chains:
    def __init__(self, runner: Runner, afters: Sequence[Array | None]) -> None:
        self._runner = runner
        self._afters = afters
        self._stretches: list[list[Stretch]] = [[] for _ in afters]

    def run(self, draws: int, advance: Callable[[int], None]) -> list[Block]:
        runner = self._runner
        for round_index in count():
            size = runner.chunk * runner.round_size() if runner.adapts else draws
            current = []
            for chain, made in enumerate(self._stretches):
                if left := draws - sum(stretch.length for stretch in made):
                    key = (Stream.CHAIN, runner.segment, chain, round_index)
                    after = None if made else self._afters[chain]
                    made.append(Stretch(key, min(size, left), left, after))
                    current.append(made[-1])
            runner.complete(current, lambda block: advance(len(block)))
            if all(stretch.length == stretch.limit for stretch in current):
                break
            closed = [block for block in map(Stretch.result, current) if block.closed]
            tours = Block.join([_from_first_regeneration(block) for block in closed])
            if len(tours):
                runner.adapt(tours)
        return self.so_far()

    def so_far(self) -> list[Block]:
        """Every chain, cut to the length of the shortest. Empty if one has not begun."""
        parts = [[block for s in made for block in s.blocks] for made in self._stretches]
        length = min(sum(map(len, blocks)) for blocks in parts)
        return [cut(Block.join(blocks), 0, length) for blocks in parts] if length else []


def _from_first_regeneration(block: Block) -> Block:
    starts = np.flatnonzero(block.regeneration)
    return cut(block, int(starts[0]) if len(starts) else len(block), len(block), closed=True)
