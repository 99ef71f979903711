"""The kinds of question, as plain data that can travel to a worker, and how a user's is read."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Variable

from pymc_regen._model.conventions import Convention
from pymc_regen._model.edits.apply import Changes, Drop, drops_any
from pymc_regen._model.ratios.laws import Law, read_law
from pymc_regen._types import Array


class OtherPriors(NamedTuple):
    laws: dict[str, Law]


class Without(NamedTuple):
    """``elements`` are places among the log densities of these likelihood terms, end to end."""

    names: tuple[str, ...]
    elements: Array


class OtherModel(NamedTuple):
    """``convention`` is that of a Bambi model which the user passed.

    ``edited`` names the variables that were replaced to make the model, if that is all it took.
    """

    model: pm.Model
    convention: Convention | None = None
    edited: tuple[str, ...] = ()


Change: TypeAlias = OtherPriors | Without | OtherModel


def edited_names(changes: Changes, drop: Drop) -> tuple[str, ...]:
    if drops_any(drop) or not isinstance(changes, Mapping):
        return ()
    return tuple(getattr(key, "name", key) for key in changes)


def as_other_priors(changes: Changes, drop: Drop) -> OtherPriors | None:
    """The question, if all that it brings are distributions of common families."""
    if not (isinstance(changes, Mapping) and (names := edited_names(changes, drop))):
        return None
    unnamed = (d for d in changes.values() if isinstance(d, Variable) and d.name is None)
    laws = [law for law in map(read_law, unnamed) if law is not None]
    return OtherPriors(dict(zip(names, laws, strict=True))) if len(laws) == len(names) else None


def other_numbers(model: pm.Model, change: OtherModel) -> dict[SharedVariable, Array]:
    """The new value of each ``pm.Data``, if nothing else has changed and no shape has."""
    pairs = [(model[name], change.model.named_vars.get(name)) for name in change.edited]
    if not all(isinstance(v, SharedVariable) for pair in pairs for v in pair):
        return {}
    values = {old: new.get_value() for old, new in pairs}
    held = (old.get_value(borrow=True) for old in values)
    alike = (
        (a.shape, a.dtype) == (b.shape, b.dtype) for a, b in zip(held, values.values(), strict=True)
    )
    return values if all(alike) else {}
