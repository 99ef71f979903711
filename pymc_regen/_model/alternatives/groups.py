"""Find the groups of a model's observations, from the indices by which it looks up effects."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_regen._model.graphs import generators, plain_tensor
from pymc_regen._model.vectorised import interpreted
from pymc_regen._types import Array

_FEWEST_GROUPS = 3
_UNNAMED = "group of "


def groupings(model: pm.Model, name: str, shape: tuple[int, ...]) -> dict[str, pd.Categorical]:
    """For each way to group an observed variable, the label of each row or of each element."""
    free, found = set(model.free_RVs), dict[str, pd.Categorical]()
    others = set(model.basic_RVs) - {model[name]}
    seen: list[Array] = []
    for node in toposort([model[name]], blockers=others):
        if not type(node.op).__name__.startswith(("AdvancedSubtensor", "Index")):
            continue
        table, *indices = node.inputs
        effects = [v for v in ancestors([table], blockers=others) if v in free]
        for index in indices if effects else ():
            codes = _codes(index, shape)
            if codes is None or any(_same_groups(codes, earlier) for earlier in seen):
                continue
            seen.append(codes)
            title, labels = _naming(model, index, table, effects, codes)
            while title in found:
                title += "_"
            categories = pd.Categorical.from_codes(codes, pd.Index(labels, tupleize_cols=False))
            found[title] = categories.remove_unused_categories()
    if len(found) == 1 and (title := next(iter(found))).startswith(_UNNAMED):
        return {_UNNAMED.split()[0]: found[title]}
    return found


def _codes(index: Variable, shape: tuple[int, ...]) -> Array | None:
    if not getattr(index.type, "dtype", "").startswith(("int", "uint")) or generators([index]):
        return None
    (codes,) = interpreted([], [plain_tensor(index)])()
    if codes.shape not in (shape, shape[:1]) or codes.min() < 0:
        return None
    return codes.ravel() if _FEWEST_GROUPS <= len(np.unique(codes)) < codes.size else None


def _same_groups(one: Array, other: Array) -> bool:
    if one.shape != other.shape:
        return False
    pairs = np.unique(np.array([one, other]), axis=1).shape[1]
    return pairs == len(np.unique(one)) == len(np.unique(other))


def _naming(
    model: pm.Model, index: Variable, table: Variable, effects: list[Variable], codes: Array
) -> tuple[str, Sequence[Hashable]]:
    """By a dimension of the effects if it has labels, and otherwise by a variable's name."""
    named = [v for v in ancestors([table], blockers=effects) if v.name in model.named_vars_to_dims]
    dims = [dim for v in named for dim in model.named_vars_to_dims[v.name] if dim is not None]
    count = int(codes.max()) + 1
    fitting = [dim for dim in dims if len(model.coords.get(dim) or ()) >= count]
    if fitting:
        dim = min(fitting, key=lambda dim: len(model.coords[dim]))
        if pd.Index(model.coords[dim], tupleize_cols=False).is_unique:
            return dim.removesuffix("__factor_dim"), model.coords[dim]
    data = [v.name for v in ancestors([index]) if v.name in model.named_vars]
    arrays = [v.name for v in effects if v.type.ndim] or [effects[0].name]
    return (data[0] if data else _UNNAMED + arrays[0]), range(count)
