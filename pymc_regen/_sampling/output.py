"""From blocks of unconstrained draws to the trace that the user asked for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._compat import Trace, make_trace
from pymc_regen._sampling.memory import check_memory
from pymc_regen._trace import format as fmt
from pymc_regen._trace.schema import RunState
from pymc_regen._trace.write import GroupWriter, named_stats
from pymc_regen._types import Array, Block

_IDATA_KWARGS = (
    "coords",
    "dims",
    "include_transformed",
    "log_likelihood",
    "log_prior",
    "save_warmup",
)
#: Positions are held in pieces, joined, and stacked by chain.
_COPIES = 3
_STATS_BYTES = 128


class Arrays(NamedTuple):
    """Variables and statistics, with the leading dimensions (chain, draw)."""

    values: dict[str, Array]
    stats: dict[str, Array]


class Output:
    """Settles what will be stored, so that a bad request fails before sampling and not after."""

    def __init__(
        self,
        flat: FlatModel,
        example: Array,
        var_names: Sequence[str] | None = None,
        idata_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._flat, self._options = flat, dict(idata_kwargs or {})
        if unknown := sorted(set(self._options) - set(_IDATA_KWARGS)):
            raise ValueError(
                f"`idata_kwargs` has the unknown keys {unknown}. It takes {list(_IDATA_KWARGS)}."
            )
        self.names = self._choose_names(var_names)
        self._check_densities()
        self._writer = GroupWriter(
            flat.model, self._options.get("coords"), self._options.get("dims")
        )
        first = flat.shown(example, self.names)
        self._writer.check({name: value.shape for name, value in first.items()})
        self._data = self._writer.data()
        self.draw_bytes = _COPIES * (example.nbytes + _STATS_BYTES)
        self.draw_bytes += sum(value.nbytes for value in first.values())
        if self._options.get("log_likelihood") and "observed_data" in self._data:
            self.draw_bytes += 8 * sum(v.size for v in self._data["observed_data"].values())

    def check_size(self, draws: int) -> None:
        check_memory(draws, self.draw_bytes)

    def arrays(self, chains: Sequence[Block]) -> Arrays:
        """Chains of equal length on the model's own scale."""
        stats = [named_stats(chain) for chain in chains]
        return Arrays(
            self._flat.shown(np.stack([chain.positions for chain in chains]), self.names),
            {name: np.stack([own[name] for own in stats]) for name in stats[0]},
        )

    def warm_up_groups(self, pilots: Sequence[Block], timing: Mapping[str, Any]) -> dict[str, Any]:
        if not len(pilots[0]):
            return {}
        values, stats = self.arrays(pilots)
        return {
            f"warmup_{fmt.POSTERIOR}": self._writer.draws(values, timing),
            f"warmup_{fmt.SAMPLE_STATS}": self._writer.stats(stats, timing),
        }

    def trace(
        self,
        arrays: Arrays,
        state: RunState,
        closed: bool,
        timing: Mapping[str, Any],
        more_groups: Mapping[str, xr.Dataset],
    ) -> Trace:
        marks = {fmt.FORMAT_ATTR: fmt.FORMAT_VERSION, **({fmt.CLOSED_ATTR: 1} if closed else {})}
        stats = self._writer.stats(arrays.stats, {**timing, **marks, **state.to_attrs()})
        posterior = self._writer.draws(arrays.values, {**timing, **self._flat.convention.attrs})
        trace = make_trace(
            {fmt.POSTERIOR: posterior, fmt.SAMPLE_STATS: stats, **self._data, **more_groups}
        )
        for group in ("log_likelihood", "log_prior"):
            if wanted := self._options.get(group):
                getattr(pm.stats, f"compute_{group}")(
                    trace,
                    var_names=None if wanted is True else wanted,
                    model=self._flat.model,
                    progressbar=False,
                )
        return trace

    def _choose_names(self, var_names: Sequence[str] | None) -> list[str]:
        model = self._flat.model
        names = [var.name for var in model.free_RVs + model.deterministics]
        transformed = [name for name in self._flat.layout.names if name not in names]
        if var_names is None:
            usual = self._flat.convention.names
            return usual + transformed if self._options.get("include_transformed") else usual
        wanted = [var_names] if isinstance(var_names, str) else list(var_names)
        unknown = [name for name in wanted if name not in names + transformed]
        if unknown or not wanted:
            raise ValueError(
                f"`var_names` must name free variables or Deterministics, of which the model has "
                f"{names}; got {unknown}."
            )
        return [name for name in names + transformed if name in wanted]

    def _check_densities(self) -> None:
        model = self._flat.model
        for group, rvs in (("log_likelihood", model.observed_RVs), ("log_prior", model.free_RVs)):
            wanted = self._options.get(group)
            if not wanted:
                continue
            if missing := [rv.name for rv in model.free_RVs if rv.name not in self.names]:
                raise ValueError(f"{group} needs the draws of {missing}. Add them to `var_names`.")
            known = [rv.name for rv in rvs]
            if wanted is not True and not set(wanted) <= set(known):
                raise ValueError(f"{group} must be True or a list from {known}; got {wanted!r}.")
