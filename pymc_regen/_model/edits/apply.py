"""A user's changes as a second model, and that model ready to be evaluated."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from pymc_regen._display import listing
from pymc_regen._model.edits.bambi import edited_bambi
from pymc_regen._model.edits.by_name import edited
from pymc_regen._model.edits.copier import Copier
from pymc_regen._model.edits.dropping import without
from pymc_regen._model.edits.editor import is_distribution
from pymc_regen._model.edits.template import templated
from pymc_regen._model.flat_model import FlatModel, flat_model
from pymc_regen._model.models import ModelLike, is_bambi, is_model, pymc_model
from pymc_regen._model.rows.selection import dropped_masks
from pymc_regen._model.rows.terms import (
    data_potentials,
    potential_problems,
    potentials_beside,
    term_called,
)
from pymc_regen._problems import Problem

Changes: TypeAlias = ModelLike | Mapping[str, object] | None
Drop: TypeAlias = Mapping[str, object] | Iterable[str] | None


def apply_changes(model: ModelLike | None, changes: Changes, drop: Drop) -> ModelLike:
    """A second model may stand in place of the changes. ``drop`` names rows of the changed data."""
    if is_model(changes):
        model, changes = changes, None
    if not (changes is None or isinstance(changes, Mapping)):
        raise TypeError(
            "changes must be a dict whose keys are names of the model's variables, or a second "
            f"model; got {type(changes).__name__}."
        )
    changes = {getattr(key, "name", key): change for key, change in (changes or {}).items()}
    if is_bambi(model):
        new = edited_bambi(model, changes)
        if drops_any(drop):
            new.backend.model = _without(FlatModel(pymc_model(new), new), drop)
        return new
    if not changes:
        return (
            _without(flat_model(model), drop)
            if drops_any(drop)
            else Copier(pymc_model(model)).build()
        )
    new = edited(flat_model(model), changes)
    return _without(FlatModel(new), drop) if drops_any(drop) else new


def drops_any(drop: Drop) -> bool:
    return drop is not None and not (isinstance(drop, Mapping) and not drop)


def _without(flat: FlatModel, drop: Drop) -> ModelLike:
    return without(flat, dropped_masks(flat, drop))


def potentials_passed_by(flat: FlatModel, changes: Changes, drop: Drop) -> list[Problem]:
    """Warnings of Potentials that stay as they are, while the rest of their likelihood changes."""
    if is_model(changes) or not data_potentials(flat):
        return []
    model, changes = flat.model, {getattr(k, "name", k): c for k, c in (changes or {}).items()}
    replaced = [term_called(model, name) for name, c in changes.items() if is_distribution(c)]
    fate = f"keeps its form while {listing([name for name in replaced if name])} gets another"
    beside = potentials_beside(flat, [name for name in replaced if name])
    problems = potential_problems(beside, fate, "pass a second model in which both are changed")
    if isinstance(drop, Mapping) and not changes:
        groups = {key: own for key, own in drop.items() if isinstance(key, str)}
        groups = {key: own for key, own in groups.items() if not term_called(model, key)}
        fate = f"keeps all of them, as it cannot be split by {listing(list(groups))}"
        beside = potentials_beside(flat, list(dropped_masks(flat, groups)) if groups else [])
        remedy = "give it a term for each observation, and that dimension in dims="
        problems += potential_problems([n for n in beside if n not in drop], fate, remedy)
    return problems


def prepared(model: ModelLike) -> FlatModel:
    """The model's compiled stand-in, once its shapes are known to fit together."""
    try:
        flat = templated(model)
        flat.terms(flat.initial_position()[None])
    except (ValueError, IndexError, AssertionError) as error:
        if isinstance(error, np.linalg.LinAlgError):
            return flat
        cause = str(error).strip().splitlines()[0] if str(error).strip() else "a shape is wrong"
        raise ValueError(
            f"The changed model cannot be evaluated ({cause.rstrip('.')}). If data change their "
            "length, give new values for every array of that length, each of which must be pm.Data "
            "or observed, and keep any indices within range."
        ) from error
    flat.check_regenerable()
    return flat
