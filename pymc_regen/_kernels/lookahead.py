"""Kernels that work a batch of draws ahead of their caller."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pymc_regen._types import Array, Draw

#: How many candidates in a row may be turned down before a sampler gives up.
MAX_REJECTIONS = 1_000_000


def batch_sizes() -> Iterator[int]:
    """Sizes that grow, so that a short run wastes little and a long one is vectorised."""
    return itertools.chain([16, 64, 144, 64, 256], itertools.repeat(512))


class Lookahead(ABC):
    """A `Kernel` written as a generator of draws.

    The generator is resumed for as long as the caller follows it with the same random generator.
    Otherwise a new one begins, which the Markov property allows.
    """

    _rng: np.random.Generator | None = None

    @abstractmethod
    def chain(self, position: Array | None, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield the draws that follow ``position`` for ever, starting a tour if it is None."""

    def batches(
        self, position: Array | None, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """The same chain as arrays of positions and of regeneration indicators."""
        draws = self.chain(position, rng)
        for size in batch_sizes():
            positions, regenerations, _ = zip(*itertools.islice(draws, size), strict=True)
            yield np.array(positions), np.array(regenerations)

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


class Batched(Lookahead):
    """A kernel whose chain comes in `batches`, which a subclass must give."""

    def chain(self, position: Array | None, rng: np.random.Generator) -> Iterator[Draw]:
        for positions, regenerations in self.batches(position, rng):
            yield from map(Draw, positions, regenerations.tolist())


@dataclass(eq=False)
class Reparametrised(Batched):
    """A kernel seen through a change of coordinates. Both maps take and return batches."""

    kernel: Lookahead
    inward: Callable[[Array], Array]
    outward: Callable[[Array], Array]

    def batches(
        self, position: Array | None, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        position = None if position is None else self.inward(position[None])[0]
        for positions, regenerations in self.kernel.batches(position, rng):
            yield self.outward(positions), regenerations
