"""The smooth one-to-one maps that a transport is composed of, one a file."""

from typing import Protocol, Self

from pymc_regen._types import Array


class Layer(Protocol):
    """A ``NamedTuple`` of arrays with one row a component, each annotated with its stored ``Key``.

    Ragged rows are padded with zeros, and have a count. The first three methods are compiled, and
    work in place on a vector of component c. ``kept`` is a spare vector of the same size, in which
    ``forward`` and ``inverse`` leave whatever ``pull_back`` needs to know of the point.
    """

    def forward(self, c: int, y: Array, kept: Array) -> float:
        """Map y away from the base, and return the varying part of the log Jacobian."""

    def inverse(self, c: int, y: Array, kept: Array) -> float:
        """Undo ``forward``, and return the same number."""

    def pull_back(self, c: int, gradient: Array, kept: Array) -> None:
        """Turn the gradient of a log density after the map into that of its image before it."""

    @classmethod
    def identity(cls, size: int) -> Self:
        """One row that does nothing. It also stands in where a stored file has no such layer."""

    def fixed_log_jacobian(self) -> float:
        """The rest of the log Jacobian, for a layer of one row."""

    def work(self) -> float:
        """The cost of one pass, roughly in nanoseconds."""
