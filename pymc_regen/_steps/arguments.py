"""The types of arguments that several step methods take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pytensor.graph import Variable

from pymc_regen._types import Block, Tuned

#: PyMC step methods that together update every free variable.
Steps: TypeAlias = BlockedStep | CompoundStep | Sequence[BlockedStep | CompoundStep]

#: A free variable, or its name.
Named: TypeAlias = Variable | str

#: Values, or pairs of bounds, by free variable.
ByVariable: TypeAlias = Mapping[Named, Any]

#: Numbers, or the ``pm.Data`` that holds them.
Data: TypeAlias = ArrayLike | Variable

AdaptCallback: TypeAlias = Callable[[Tuned, Block], Mapping[str, ArrayLike] | None]
Adapt: TypeAlias = bool | Mapping[str, Any] | AdaptCallback
