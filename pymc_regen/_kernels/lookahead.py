"""Kernels that work a batch of draws ahead of their caller."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from pymc_regen._kernels.run import run_kernel
from pymc_regen._types import Array, Draw, Kernel

#: How many candidates in a row may be turned down before a sampler gives up.
MAX_REJECTIONS = 1_000_000


def batch_sizes() -> Iterator[int]:
    """Sizes that grow, so that a short run wastes little and a long one is vectorised."""
    return itertools.chain([16, 64, 128, 64, 256], itertools.repeat(512))


class Lookahead(ABC):
    """A `Kernel` written as a generator of draws.

    The generator is resumed for as long as the caller follows it with the same random generator.
    Otherwise a new one begins, which the Markov property allows.
    """

    _rng: np.random.Generator | None = None

    @abstractmethod
    def chain(self, position: Array | None, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield the draws that follow ``position`` for ever, starting a tour if it is None."""

    def start(self, rng: np.random.Generator) -> Draw:
        return self._begin(None, rng)

    def step(self, position: Array, rng: np.random.Generator) -> Draw:
        if rng is self._rng and position.tobytes() == self._last:
            return self._advance(rng)
        return self._begin(np.array(position, dtype=float), rng)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_rng": None, "_draws": None}

    def _begin(self, position: Array | None, rng: np.random.Generator) -> Draw:
        self._draws = self.chain(position, rng)
        return self._advance(rng)

    def _advance(self, rng: np.random.Generator) -> Draw:
        self._rng = None  # a generator that raises cannot be resumed
        draw = next(self._draws)
        self._rng, self._last = rng, draw.position.tobytes()
        return draw


class Reparametrised(Lookahead):
    """A kernel seen through a change of coordinates. Both maps take and return batches."""

    def __init__(
        self, kernel: Kernel, inward: Callable[[Array], Array], outward: Callable[[Array], Array]
    ) -> None:
        self.kernel, self.inward, self.outward = kernel, inward, outward

    def chain(self, position: Array | None, rng: np.random.Generator) -> Iterator[Draw]:
        last = None if position is None else self.inward(position[None])[0]
        for size in batch_sizes():
            block = run_kernel(self.kernel, rng, draws=size, after=last, stats={})
            yield from map(Draw, self.outward(block.positions), block.regeneration.tolist())
            last = block.positions[-1]
