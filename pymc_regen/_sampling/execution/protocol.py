"""What the driver asks of a sampler, be it the compiled engine or a PyMC step method."""

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from pymc_regen._types import Array, Block, Tuned

USUAL_TUNE = 1000


class Portable(Protocol):
    """What workers are sent once, and then call many times. It must pickle."""

    #: True if it releases the GIL and may be called from several threads at once.
    threaded: bool


@runtime_checkable
class TourSampler(Portable, Protocol):
    """Tunes once, then makes any stretch of a chain from a generator alone."""

    #: Stored with a run, and so never changed. Samplers of one name can use each other's tuning.
    name: str
    #: Whether `adapt` is to be called between rounds of tours.
    adapts: bool = False

    def warm_up(
        self,
        starts: Sequence[Array],
        tune: int | None,
        rng: np.random.Generator,
        cores: int,
        advance: Callable[[int], None],
    ) -> tuple[Tuned, list[Block]]:
        """Run a pilot of ``tune`` iterations from each start and pool them into one kernel.

        None stands for ``USUAL_TUNE``, or fewer if the sampler can tell that they are enough.
        Returns the kernel's settings and each pilot's draws, neither of which may depend on
        ``cores``. ``advance(n)`` reports n more iterations, summed over the pilots.
        """

    def chunk(self, tuned: Tuned) -> int:
        """A number of draws that is quickly made. Seeds are dealt out a chunk at a time."""

    def run(
        self,
        tuned: Tuned,
        rng: np.random.Generator,
        *,
        draws: int,
        tours: int | None = None,
        after: Array | None = None,
    ) -> Block:
        """Make at most ``draws`` draws that follow ``after``, or that start a tour if it is None.

        With ``tours``, stop short of the draw that would start tour ``tours + 1`` of this block,
        and mark the block closed. So ``tours=0`` finishes the tour that ``after`` lies in.
        """

    def adapt(self, tuned: Tuned, tours: Block, rng: np.random.Generator) -> Tuned:
        """New settings, given the whole tours made since the last call; ``tuned`` for no change."""
        return tuned
