"""An affine map: scale along a few orthonormal directions, then scale and shift each coordinate."""

from typing import Annotated, NamedTuple

import numpy as np

from pymc_regen._jit import inner
from pymc_regen._reentry.vectors import dot
from pymc_regen._stored import Key
from pymc_regen._types import Array

WORK_A_DIRECTION, _WORK_A_COORDINATE = 0.4, 6.0


class Whitening(NamedTuple):
    shift: Annotated[Array, Key("shift")]
    scale: Annotated[Array, Key("scale")]
    rank: Annotated[Array, Key("rank", np.int64)]
    directions: Annotated[Array, Key("directions")]
    spreads: Annotated[Array, Key("stretch")]  # the factor along each direction

    @classmethod
    def of(cls, shift: Array, scale: Array, directions: Array, spreads: Array) -> "Whitening":
        return cls(*(np.array([a]) for a in (shift, scale, len(spreads), directions, spreads)))

    @classmethod
    def diagonal(cls, scale: Array) -> "Whitening":
        return cls.of(np.zeros(len(scale)), scale, np.empty((0, len(scale))), np.empty(0))

    @classmethod
    def identity(cls, size: int) -> "Whitening":
        return cls.diagonal(np.ones(size))

    def fixed_log_jacobian(self) -> float:
        return np.log(self.scale).sum() + np.log(self.spreads).sum()

    def work(self) -> float:
        return self.scale.shape[1] * (_WORK_A_COORDINATE + WORK_A_DIRECTION * self.rank.max())

    @inner
    def forward(self, c: int, y: Array, kept: Array) -> float:
        _along_directions(self, c, y, False)
        for j in range(len(y)):
            y[j] = self.shift[c, j] + self.scale[c, j] * y[j]
        return 0.0

    @inner
    def inverse(self, c: int, y: Array, kept: Array) -> float:
        for j in range(len(y)):
            y[j] = (y[j] - self.shift[c, j]) / self.scale[c, j]
        _along_directions(self, c, y, True)
        return 0.0

    @inner
    def pull_back(self, c: int, gradient: Array, kept: Array) -> None:
        for j in range(len(gradient)):
            gradient[j] *= self.scale[c, j]
        _along_directions(self, c, gradient, False)


@inner
def _along_directions(layer: Whitening, c: int, vector: Array, inverse: bool) -> None:
    for i in range(layer.rank[c]):
        direction, factor = layer.directions[c, i], layer.spreads[c, i]
        change = ((1 / factor if inverse else factor) - 1) * dot(direction, vector)
        for j in range(len(vector)):
            vector[j] += change * direction[j]
