"""ArviZ's ``ELPDData`` of either generation, which also prints the Monte Carlo error."""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_regen._compat import USES_DATATREE
from pymc_regen._display import listing, text_warnings
from pymc_regen._problems import Problem
from pymc_regen._summaries.weight_checks import LARGEST_PARETO_K

#: The class differs between the generations of ArviZ, and so cannot be named.
ELPDData = Any

_arviz = import_module("arviz_stats.utils" if USES_DATATREE else "arviz.stats.stats_utils")
#: Before arviz-stats had a class for each kind, the kind was a field.
_HAS_KINDS = hasattr(_arviz, "ELPDDataLOO")


class Validation(NamedTuple):
    """``fitted`` is the log predictive density given all the data. ``folds`` and ``future`` are
    None unless that kind of validation was asked for."""

    pointwise: xr.DataArray
    pareto_k: xr.DataArray
    fitted: xr.DataArray
    draws: int
    folds: int | None
    future: int | None
    mcse: float
    mcse_i: xr.DataArray
    route: xr.DataArray
    problems: list[Problem]
    scored: str


class _WithError:
    mcse: float
    route: xr.DataArray
    problems: list[Problem]
    scored: str

    def __str__(self) -> str:
        routes, counts = np.unique(self.route.values, return_counts=True)
        taken = listing(
            [f"{route} {count}" for route, count in zip(routes, counts, strict=True)][::-1]
        )
        error = f"Monte Carlo SE of the elpd: {self.mcse:.2g}. Routes: {taken}."
        # A result that an earlier release pickled does not say what it scored.
        error += f" Scored: {self.scored}." if hasattr(self, "scored") else ""
        return "\n".join([super().__str__().rstrip(), "", error, *text_warnings(self.problems)])

    __repr__ = __str__


class LOO(_WithError, getattr(_arviz, "ELPDDataLOO", _arviz.ELPDData)):  # type: ignore[misc]
    pass


class KFold(_WithError, getattr(_arviz, "ELPDDataLOOKFold", _arviz.ELPDData)):  # type: ignore[misc]
    pass


class Future(_WithError, getattr(_arviz, "ELPDDataLFO", _arviz.ELPDData)):  # type: ignore[misc]
    pass


def elpd_data(found: Validation) -> ELPDData:
    pointwise = found.pointwise.values
    elpd, p = float(pointwise.sum()), float(found.fitted.values.sum() - pointwise.sum())
    se = float(np.sqrt(pointwise.size * pointwise.var()))
    common = {"n_samples": found.draws, "n_data_points": pointwise.size}
    common |= {"warning": bool(found.problems)}
    judged = {"pareto_k": found.pareto_k, "scale": "log", "good_k": LARGEST_PARETO_K}
    ours = {name: getattr(found, name) for name in ("mcse", "mcse_i", "route", "problems")}
    ours["scored"] = found.scored
    if not USES_DATATREE:
        entries: dict[str, object] = {"elpd_loo": elpd, "se": se, "p_loo": p, **common}
        entries |= {"loo_i": found.pointwise.rename("loo_i"), **judged, **ours}
        return LOO(data=list(entries.values()), index=list(entries))

    kind, own = LOO, dict[str, object]()
    if found.folds is not None:
        kind, own = KFold, {"n_folds": found.folds}
    elif found.future is not None and _HAS_KINDS:
        refits = found.future + np.flatnonzero(found.route.values == "sample")
        kind, own = Future, {"forecast_horizon": 1, "min_observations": found.future}
        own |= {"refits": refits, "n_refits": len(refits)}
    if not _HAS_KINDS:
        own["kind"] = "loo" if found.folds is None else "loo_kfold"
    result = kind(elpd=elpd, se=se, p=p, elpd_i=found.pointwise, **common, **judged, **own)
    for name, value in ours.items():
        result[name] = value
    return result
