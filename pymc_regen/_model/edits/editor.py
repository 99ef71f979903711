"""Apply a user's changes while a model is copied."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import extract_obs_data
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_regen._display import listing
from pymc_regen._model.edits.bounds import all_bounds, transform_for, within
from pymc_regen._model.edits.copier import Copier, Dims
from pymc_regen._model.edits.parameters import parameters_of
from pymc_regen._types import Array

Shapes = Mapping[str, tuple[int, ...]]


def changed(model: pm.Model, changes: Mapping[str, object], shapes: Shapes) -> pm.Model:
    """The changed copy, without the variables that served only what was replaced.

    ``shapes`` are those of the free variables.
    """
    new = _Editor(model, changes, shapes).build()
    replaced = [model[name] for name in changes if model[name] in model.basic_RVs]
    upstream = {v.name for v in ancestors(replaced) if v not in replaced}
    upstream -= {rv.name for rv in model.observed_RVs}
    ends = [variable for name, variable in new.named_vars.items() if name not in upstream]
    needed = set(ancestors(ends + [new.rvs_to_values[rv] for rv in new.observed_RVs]))
    names = [name for name, variable in new.named_vars.items() if variable in needed]
    return new if len(names) == len(new.named_vars) else Copier(new).build(names)


def check_editable(variable: Variable) -> None:
    if hasattr(variable.type, "dims"):
        raise TypeError(
            f"{variable.name} was made by pymc.dims, whose random variables cannot be edited by "
            "name. Change a pm.Data instead, or pass a second model."
        )


def is_distribution(change: object) -> TypeGuard[Any]:
    return isinstance(change, Variable) or callable(change)


def as_numbers(name: str, given: object) -> Array:
    """Missing values become NaN."""
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            return given.to_numpy(float, copy=True, na_value=np.nan)
        masked = isinstance(given, np.ma.MaskedArray)
        return np.array(np.ma.filled(np.ma.array(given, float), np.nan) if masked else given, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"The change to {name!r} must be a distribution such as pm.Normal.dist(0, 1), a "
            f"function that returns one, or numbers; got {type(given).__name__}."
        ) from None


class _Editor(Copier):
    def __init__(self, old: pm.Model, changes: Mapping[str, object], shapes: Shapes) -> None:
        super().__init__(old)
        self._shapes = shapes
        self._laws = {n: c for n, c in changes.items() if is_distribution(c)}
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
        shape = self._shapes[name]
        if name in self._arrays:  # A number holds the variable fixed.
            self.new.data_vars.append(fixed := pytensor.shared(self._arrays[name]))
            return self.enter(fixed, name, dims)
        lengths = [
            self.new.dim_lengths.get(dim, n) for dim, n in zip(dims or (), shape, strict=False)
        ]
        rv = self._law(old, [*lengths, *shape[len(lengths) :]], shape)
        transform = transform_for(rv, old, self.old.rvs_to_transforms[old])
        # The old start may lie outside the new support, but an order needs one.
        is_usual = type(transform) is type(_default_transform(rv.owner.op, rv))
        initval = None if is_usual else self.initial_value(old)
        return self.new.register_rv(
            rv, name, dims=dims, default_transform=transform, initval=initval
        )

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
            resized = array.shape != extract_obs_data(given).shape
            if resized and not hasattr(rv.owner.op, "ndim_supp"):
                raise ValueError(f"PyMC cannot give {name} another length. Pass a second model.")
            if resized or (name in self._arrays and hasattr(rv.owner.op, "ndim_supp")):
                rv = change_dist_size(rv, tuple(values.shape)[: rv.ndim - rv.owner.op.ndim_supp])
        return self.observe(rv, name, values, dims)

    def _as_array(self, name: str, given: object) -> Array:
        old, array = self.old[name], as_numbers(name, given)
        if old in self.old.free_RVs:
            shape = self._shapes[name]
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
        new = self.unnamed(dist)
        for bounds in all_bounds(old):
            lower, upper = (None if end is None else self.graph(end) for end in bounds[2:])
            new = within(new, bounds._replace(lower=lower, upper=upper), name)
        return change_dist_size(new, size[: len(shape) - support])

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


def _labels_of(given: object, axis: int) -> tuple[Hashable, ...] | None:
    if isinstance(given, pd.Series | pd.DataFrame):
        return tuple(given.axes[axis])
    if isinstance(given, xr.DataArray) and given.dims[axis] in given.indexes:
        return tuple(given.indexes[given.dims[axis]])
    return None
