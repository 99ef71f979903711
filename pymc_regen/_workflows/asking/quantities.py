"""The scalars and claims that a user watches, at the draws of any answer."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pymc_regen._importance.result import writer_for
from pymc_regen._importance.runs import Run
from pymc_regen._model.conventions import Convention
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.hierarchy import top_level_priors
from pymc_regen._model.joint_density import Values
from pymc_regen._summaries.claims import parse_claim
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._summaries.per_draw import per_draw
from pymc_regen._trace.read import Draws
from pymc_regen._types import Array

Claim: TypeAlias = str | Callable[[xr.Dataset], ArrayLike]
Claims: TypeAlias = Claim | Sequence[Claim] | Mapping[str, Claim]

_DEFAULT_SCALARS, _TRIAL_DRAWS = 60, 20


class ReadClaim(NamedTuple):
    """``truth`` takes the variables in ``names``, and the numbers of chains and draws."""

    label: str
    names: list[str]
    truth: Callable[[Values, tuple[int, int]], Array]
    margin: Callable[[Values], Array] | None


class Quantities:
    """A column for each scalar, and then one for each claim. By default the scalars are those of
    the top-level variables, or of the smallest of these if there are many."""

    def __init__(
        self,
        run: Run,
        var_names: VarNames,
        filter_vars: FilterVars,
        coords: Mapping[str, Any] | None,
        claims: Claims = (),
    ) -> None:
        flat = run.flat
        self._convention, self._coords = flat.convention, dict(flat.model.coords)
        self._writer = writer_for(flat, run.draws)
        named = _by_label(claims)
        names = [name for name in flat.convention.names if name in flat.free_names]
        if var_names is not None or named:
            names += [n for n in flat.repeatable_deterministics if n in flat.convention.names]
        rows = np.linspace(0, run.draws.tours.draws - 1, _TRIAL_DRAWS).astype(int)
        trial = _shown(flat, flat.convention, {n: v[rows] for n, v in run.values.items()}, names)
        example = self._dataset(trial, (2, _TRIAL_DRAWS // 2))
        self._shapes = {name: array.shape[1:] for name, array in trial.items()}
        self._dims = {name: example[name].dims[2:] for name in trial}
        chosen = _default_names(flat, trial) if var_names is None else var_names
        self._choose(chosen, filter_vars if var_names is not None else None, coords)
        self.labels = _distinct(self._scalar_labels + list(named))
        self.scalars = len(self._scalar_labels)
        pairs = zip(self.labels[self.scalars :], named.values(), strict=True)
        self.claims = [self._read(label, claim, example) for label, claim in pairs]

    def _choose(
        self,
        var_names: VarNames,
        filter_vars: FilterVars,
        coords: Mapping[str, Any] | None,
    ) -> None:
        self._places: dict[str, Array] = {}
        self._scalar_labels: list[str] = []
        if var_names is not None and not len(var_names):
            return
        numbered = self._dataset(
            {n: np.arange(np.prod(s)).reshape(1, *s) for n, s in self._shapes.items()}, (1, 1)
        ).sel(coords or {})
        columns = Columns(numbered, var_names, filter_vars)
        places, self._scalar_labels = columns.matrix()[0].astype(int), columns.labels
        self._places = {name: places[columns.belong_to([name])] for name in columns.names}

    def variables(
        self, flat: FlatModel, values: Values, convention: Convention | None = None
    ) -> dict[str, Array]:
        """Those that are needed, laid out as the sampled model's. What ``flat`` lacks is NaN."""
        wanted = dict.fromkeys([*self._places, *(n for claim in self.claims for n in claim.names)])
        names = [n for n in wanted if n in values or n in flat.joint.deterministic_graphs]
        shown = _shown(flat, convention or self._convention, values, names)
        draws = len(next(iter(values.values())))
        return {name: self._aligned(name, shown.get(name), flat, draws) for name in wanted}

    def matrix(self, variables: Values, shape: tuple[int, int]) -> Array:
        parts = [variables[n].reshape(np.prod(shape), -1)[:, at] for n, at in self._places.items()]
        parts += [claim.truth(variables, shape)[:, None] for claim in self.claims]
        return np.hstack(parts, dtype=float)

    def resting_on(self, flat: FlatModel, name: str) -> list[int]:
        """The claims that name a free variable, or something that is built from it."""
        behind = (ancestors([flat.model[own] for own in claim.names]) for claim in self.claims)
        return [
            claim for claim, variables in enumerate(behind) if flat.model[name] in set(variables)
        ]

    def _aligned(self, name: str, array: Array | None, flat: FlatModel, draws: int) -> Array:
        if array is not None and array.ndim - 1 == len(self._dims[name]):
            for axis, dim in enumerate(self._dims[name], 1):
                ours, theirs = self._coords.get(dim), flat.model.coords.get(dim)
                if ours and theirs and ours != theirs and len(set(theirs)) == array.shape[axis]:
                    places = pd.Index(theirs).get_indexer(pd.Index(ours))
                    missing = np.full_like(array.take([0], axis), np.nan, float)
                    array = np.concatenate([array, missing], axis).take(places, axis)
            if array.shape[1:] == self._shapes[name]:
                return array
        return np.full((draws, *self._shapes[name]), np.nan)

    def _dataset(self, variables: Values, shape: tuple[int, int]) -> xr.Dataset:
        return self._writer.draws(
            {n: v.reshape(*shape, *v.shape[1:]) for n, v in variables.items()}, {}
        )

    def _read(self, label: str, claim: Claim, example: xr.Dataset) -> ReadClaim:
        if isinstance(claim, str):
            text = parse_claim(claim, example)
            if not text.names:
                raise ValueError(f"The claim {claim!r} names no variable of the model.")
            return ReadClaim(
                label, text.names, lambda values, shape: text.truth(values), text.margin
            )
        expected = _called(label, claim, example)

        def needs(name: str) -> bool:
            try:
                return not np.array_equal(_called(label, claim, example.drop_vars(name)), expected)
            except Exception:
                return True

        # With none that it clearly needs, it may use any, as one that loops over them does.
        names = list(filter(needs, self._shapes)) or list(self._shapes)
        return ReadClaim(label, names, partial(self._by_function, label, claim, names), None)

    def _by_function(
        self,
        label: str,
        function: Callable[[xr.Dataset], ArrayLike],
        names: list[str],
        variables: Values,
        shape: tuple[int, int],
    ) -> Array:
        if any(np.isnan(variables[name]).all() for name in names):
            return np.full(np.prod(shape), np.nan)
        own = {name: variables[name] for name in names}
        return _called(label, function, self._dataset(own, shape))


def _shown(
    flat: FlatModel, convention: Convention, values: Values, names: list[str]
) -> dict[str, Array]:
    derived = flat.joint.deterministics(
        values, [n for n in convention.needs(names) if n not in values]
    )
    shown = convention.to_trace({**values, **derived})
    return {name: shown[name] for name in names}


def _called(
    label: str, function: Callable[[xr.Dataset], ArrayLike], posterior: xr.Dataset
) -> Array:
    what = f"The values of the claim {label!r}"
    truth = per_draw(function(posterior), Draws(posterior, xr.Dataset()), what).values
    if truth.dtype != bool or truth[0, 0].size != 1:
        raise ValueError(
            f"{what} must be one True or False for each draw, as from lambda p: p['slope'] < 0; "
            f"got {truth.dtype} of shape {truth.shape[2:]}."
        )
    return truth.ravel().astype(float)


def _distinct(labels: list[str]) -> list[str]:
    """Coordinates may repeat, and a claim may be named as a variable is."""
    seen = Counter[str]()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return distinct


def _by_label(claims: Claims) -> dict[str, Claim]:
    if isinstance(claims, Mapping):
        named = {str(label): claim for label, claim in claims.items()}
    else:
        listed = (
            claims if isinstance(claims, Sequence) and not isinstance(claims, str) else [claims]
        )
        named = {}
        for number, claim in enumerate(listed, 1):
            name = claim if isinstance(claim, str) else getattr(claim, "__name__", "<")
            is_new = isinstance(claim, str) or not (name.startswith("<") or name in named)
            named[name if is_new else f"claim {number}"] = claim
    if wrong := [c for c in named.values() if not (isinstance(c, str) or callable(c))]:
        raise TypeError(
            "A claim is text such as 'slope < 0', or a function of the draws; got "
            f"{type(wrong[0]).__name__}."
        )
    return named


def _default_names(flat: FlatModel, shown: Values) -> list[str]:
    names = [name for name in top_level_priors(flat.model) if name in shown] or list(shown)
    by_size = sorted(names, key=lambda name: shown[name][0].size)
    totals = np.cumsum([shown[name][0].size for name in by_size])
    kept = by_size[: max(1, int(np.sum(totals <= _DEFAULT_SCALARS)))]
    return [name for name in names if name in kept]
