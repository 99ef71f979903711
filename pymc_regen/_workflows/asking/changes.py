"""The kinds of question, as plain data that can travel to a worker."""

from typing import NamedTuple, TypeAlias

import pymc as pm

from pymc_regen._model.conventions import Convention
from pymc_regen._model.ratios.laws import Law
from pymc_regen._types import Array


class OtherPriors(NamedTuple):
    laws: dict[str, Law]


class Without(NamedTuple):
    """``elements`` are places in the observed variable's flattened array of terms."""

    name: str
    elements: Array


class OtherModel(NamedTuple):
    """``convention`` is that of a Bambi model which the user passed."""

    model: pm.Model
    convention: Convention | None = None


Change: TypeAlias = OtherPriors | Without | OtherModel
