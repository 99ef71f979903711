"""Apply a user's changes while a model is copied."""

import difflib
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import ChainedTransform, Transform
from pymc.pytensorf import extract_obs_data
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_regen._display import listing
from pymc_regen._model.edits.copier import Copier, Dims
from pymc_regen._model.edits.dropping import dropped_mask, kept, row_labels
from pymc_regen._model.edits.parameters import parameters_of
from pymc_regen._model.flat_model import flat_model
from pymc_regen._types import Array


def edited(model: pm.Model, changes: Mapping[str, object], drop: Mapping[str, object]) -> pm.Model:
    """The changed copy, without the variables that served only what was replaced."""
    _check_names(model, changes, drop)
    editor = _Editor(model, changes, drop)
    new = editor.build()
    replaced = [model[name] for name in changes if model[name] in model.basic_RVs]
    upstream = {v.name for v in ancestors(replaced) if v not in replaced}
    upstream -= {rv.name for rv in model.observed_RVs}
    ends = [variable for name, variable in new.named_vars.items() if name not in upstream]
    needed = set(ancestors(ends + [new.rvs_to_values[rv] for rv in new.observed_RVs]))
    names = [name for name, variable in new.named_vars.items() if variable in needed]
    return new if len(names) == len(new.named_vars) else Copier(new).build(names)


def _check_names(
    model: pm.Model, changes: Mapping[str, object], drop: Mapping[str, object]
) -> None:
    observed = [rv.name for rv in model.observed_RVs]
    data = [name for name, v in model.named_vars.items() if isinstance(v, SharedVariable)]
    known = [rv.name for rv in model.free_RVs] + observed + data
    for name in (name for name in changes if name not in known):
        if name in model.named_vars:
            raise ValueError(
                f"{name!r} is computed from other variables. Change one of those, or pass a second "
                f"model. These can be changed: {listing(known, 12)}."
            )
        raise ValueError(unknown_name(name, known, "random variable or pm.Data"))
    for name in (name for name in drop if name not in observed):
        raise ValueError(unknown_name(name, observed, "observed variable"))
    for rv in model.basic_RVs:
        if hasattr(rv.type, "dims") and (rv.name in changes or rv.name in drop):
            raise TypeError(
                f"{rv.name} was made by pymc.dims, whose random variables cannot be edited by "
                "name. Change a pm.Data instead, or pass a second model."
            )


def unknown_name(name: object, known: Sequence[str], kind: str) -> str:
    close = difflib.get_close_matches(str(name), known, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(known, 12) or 'none'}."
    return f"The model has no {kind} {name!r}. {hint}"


class _Editor(Copier):
    def __init__(
        self, old: pm.Model, changes: Mapping[str, object], drop: Mapping[str, object]
    ) -> None:
        super().__init__(old)
        self._drop = drop
        self._laws = {n: c for n, c in changes.items() if isinstance(c, Variable) or callable(c)}
        self._given = {name: change for name, change in changes.items() if name not in self._laws}
        self._arrays = {name: self._as_array(name, given) for name, given in self._given.items()}
        for name in (name for name in self._laws if isinstance(old[name], SharedVariable)):
            raise TypeError(f"{name!r} is pm.Data, so it takes an array, not a distribution.")

    def coordinate(self, dim: str) -> tuple[Sequence[Hashable] | None, int | None]:
        """New data resize their dimensions, and bring any labels that they have."""
        labels, size = super().coordinate(dim)
        lengths, own = {}, None
        for name, array in self._arrays.items():
            dims = list(self.old.named_vars_to_dims.get(name, ()))
            if dim in dims and self.old[name] not in self.old.free_RVs:
                lengths[name] = array.shape[dims.index(dim)]
                own = own or _labels_of(self._given[name], dims.index(dim))
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The new data differ in their length along {dim!r}: {lengths}.")
        if size is None or (length := next(iter(lengths.values()), size)) == size:
            return labels, size
        return None if labels is None else own or range(length), length

    def data(self, old: Variable) -> Variable:
        if old.name not in self._arrays:
            return super().data(old)
        array = self._arrays[old.name]
        return pytensor.shared(array, shape=[n if n == 1 else None for n in old.type.shape])

    def free(self, old: Variable, dims: Dims) -> Variable:
        name = old.name
        if name not in self._laws and name not in self._arrays:
            return super().free(old, dims)
        shape = flat_model(self.old).shapes[name]
        if name in self._arrays:  # A number holds the variable fixed.
            self.new.data_vars.append(fixed := pytensor.shared(self._arrays[name]))
            return self.enter(fixed, name, dims)
        lengths = [
            self.new.dim_lengths.get(dim, n) for dim, n in zip(dims or (), shape, strict=False)
        ]
        rv = self._law(old, [*lengths, *shape[len(lengths) :]], shape)
        if (extra := _own_transform(old, self.old.rvs_to_transforms[old])) is None:
            return self.new.register_rv(rv, name, dims=dims)
        initval = self.initial_value(old)
        return self.new.register_rv(rv, name, dims=dims, transform=extra, initval=initval)

    def observed(self, old: Variable, dims: Dims) -> Variable:
        name, given = old.name, self.old.rvs_to_values[old]
        values = pytensor.shared(self._arrays[name]) if name in self._arrays else self.graph(given)
        array = np.asarray(extract_obs_data(values))
        if name in self._laws:
            rv = self._law(old, tuple(values.shape), array.shape)
            if "float" not in rv.dtype and np.any(array % 1):
                raise ValueError(
                    f"The new distribution of {name} is discrete, but its data are not."
                )
            values = values.astype(rv.dtype)
        else:
            rv = self.unnamed(old)
            if name in self._arrays or array.shape != extract_obs_data(given).shape:
                rv = change_dist_size(rv, tuple(values.shape)[: rv.ndim - rv.owner.op.ndim_supp])
        if name not in self._drop:
            return self.observe(rv, name, values, dims)

        axes = list(labels := row_labels(self.new, name, dims, rv.ndim))
        index = np.nonzero(~dropped_mask(name, self._drop[name], array.shape, labels))
        rest = kept(rv, values, [pytensor.shared(part) for part in index], name)
        rows = labels[axes[0]] or range(len(array))
        own = [rows[i] for i in index[0].tolist()] if len(index) == 1 else None
        dim = f"{name}_kept"
        while dim in self.new.dim_lengths:
            dim += "_"
        self.new.add_coord(dim, own, length=len(index[0]))
        self.observe(
            rest, name, pytensor.shared(array[index].astype(rv.dtype)), (dim, *axes[len(index) :])
        )
        return values  # Whatever is computed from the observations still sees them all.

    def _as_array(self, name: str, given: object) -> Array:
        old = self.old[name]
        try:
            array = np.array(given.filled(np.nan) if np.ma.isMaskedArray(given) else given, float)
        except (TypeError, ValueError):
            raise TypeError(
                f"The change to {name!r} must be a distribution such as pm.Normal.dist(0, 1), a "
                f"function that returns one, or numbers; got {type(given).__name__}."
            ) from None
        if old in self.old.free_RVs:
            shape = flat_model(self.old).shapes[name]
            if array.shape not in ((), shape):
                raise ValueError(f"{name} has the shape {shape}, but its value has {array.shape}.")
            array = np.broadcast_to(array, shape)
        if array.ndim != old.type.ndim:
            raise ValueError(
                f"The new data for {name!r} have the shape {array.shape}, but {name} has "
                f"{old.type.ndim} dimensions."
            )
        if np.isnan(array).any() and old in self.old.basic_RVs:
            raise ValueError(f"The new values of {name!r} have NaN. Leave those rows out.")
        if "float" not in old.type.dtype and np.any(array % 1):
            if old in self.old.basic_RVs:
                raise ValueError(f"{name} is discrete, but its new values are not whole numbers.")
            return array
        return array.astype(old.type.dtype)

    def _law(
        self, old: Variable, size: Sequence[Variable | int], shape: tuple[int, ...]
    ) -> Variable:
        """The new distribution of a variable, with the variable's shape."""
        name, law = old.name, self._laws[old.name]
        dist = law if isinstance(law, Variable) else self._call(old, law)
        if not hasattr(getattr(getattr(dist, "owner", None), "op", None), "ndim_supp") or any(
            dist in model.named_vars.values() for model in (self.old, self.new)
        ):
            raise TypeError(
                f"The change to {name!r} must be a distribution with no name, as made by "
                "pm.Normal.dist(0, 1), or a function that returns one."
            )
        own, support = dist.type.shape, dist.owner.op.ndim_supp
        fits = [
            n in (None, wanted) or (n == 1 and axis >= support)
            for axis, (n, wanted) in enumerate(zip(own[::-1], shape[::-1], strict=False))
        ]
        if len(own) > len(shape) or not all(fits):
            raise ValueError(
                f"The new distribution of {name} has the shape {own}, which does not fit the "
                f"variable's {shape}. To change a shape, pass a second model."
            )
        return change_dist_size(self.unnamed(dist), size[: len(shape) - support])

    def _call(self, old: Variable, function: Callable[..., Variable]) -> Variable:
        """Call a user's function in the copy's context, so that it may create variables there."""
        parameters, arguments = parameters_of(old), {}
        for name, argument in inspect.signature(function).parameters.items():
            if name in parameters:
                arguments[name] = self.graph(parameters[name])
            elif name in self.old.named_vars:
                arguments[name] = self.variable(name)
            elif argument.default is argument.empty and argument.kind is not argument.VAR_KEYWORD:
                raise TypeError(
                    f"The function for {old.name!r} has the argument {name!r}, which is neither a "
                    f"parameter of its distribution ({listing(list(parameters), 12) or 'none'}) "
                    f"nor a variable of the model ({listing(list(self.old.named_vars), 12)})."
                )
        before = set(self.new.named_vars)
        with self.new:
            dist = function(**arguments)
        if taken := [
            n for n in self.new.named_vars if n not in before and n in self.old.named_vars
        ]:
            raise ValueError(
                f"The function for {old.name!r} creates {listing(taken)}, which the model has "
                "already. Return a .dist(), and take the model's variables as arguments."
            )
        self.adopt(
            [*self.new.named_vars.values(), *self.new.dim_lengths.values(), *arguments.values()]
        )
        return dist


def _own_transform(rv: Variable, transform: Transform | None) -> Transform | None:
    """What the user added to a variable's default transform, such as an order."""
    default = type(_default_transform(rv.owner.op, rv))
    if isinstance(transform, ChainedTransform) and type(transform.transform_list[0]) is default:
        return transform.transform_list[1]
    return None if type(transform) is default else transform


def _labels_of(given: object, axis: int) -> tuple[Hashable, ...] | None:
    if isinstance(given, pd.Series | pd.DataFrame):
        return tuple(given.axes[axis])
    if isinstance(given, xr.DataArray) and given.dims[axis] in given.indexes:
        return tuple(given.indexes[given.dims[axis]])
    return None
