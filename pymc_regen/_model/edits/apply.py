"""A user's changes as a second model, and that model ready to be evaluated."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from pymc_regen._model.edits.bambi import edited_bambi
from pymc_regen._model.edits.editor import edited
from pymc_regen._model.edits.template import templated
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.models import ModelLike, is_bambi, is_model, pymc_model

Changes: TypeAlias = ModelLike | Mapping[str, object] | None
Drop: TypeAlias = Mapping[str, object] | None


def apply_changes(model: ModelLike | None, changes: Changes, drop: Drop) -> ModelLike:
    """A second model may stand in place of the changes."""
    if is_model(changes):
        model, changes = changes, None
    for name, given in ("changes", changes), ("drop", drop):
        if not (given is None or isinstance(given, Mapping)):
            raise TypeError(
                f"{name} must be a dict whose keys are names of the model's variables"
                f"{', or a second model' * (name == 'changes')}; got {type(given).__name__}."
            )
    changes, drop = (
        {getattr(k, "name", k): v for k, v in (d or {}).items()} for d in (changes, drop)
    )
    if is_bambi(model):
        return edited_bambi(model, changes, drop)
    return edited(pymc_model(model), changes, drop)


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
