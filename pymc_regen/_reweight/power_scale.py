"""Power-scaling of the prior and the likelihood, with an error on every shift."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_regen._bridge.joint_density import JointDensity
from pymc_regen._compat import Trace
from pymc_regen._display import Report, listing, with_error
from pymc_regen._estimators.bands import Curves
from pymc_regen._estimators.functionals import standard_deviation
from pymc_regen._estimators.power_slopes import power_slopes
from pymc_regen._estimators.ratio import Weights
from pymc_regen._estimators.surface import difference
from pymc_regen._reweight.grid import QUANTITY, Grid
from pymc_regen._reweight.model_checks import check_same_data, free_values, log_density
from pymc_regen._reweight.reach import few_tours, judge_weights, label_health
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._summaries.diagnose import diagnose
from pymc_regen._summaries.run_checks import warn
from pymc_regen._summaries.summary import check_probability
from pymc_regen._trace.read import read
from pymc_regen._types import Array

Side: TypeAlias = Literal["prior", "likelihood"]

_SIDES = ("prior", "likelihood")
_ROWS_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class PowerScaling(Report):
    """What :func:`power_scale` found.

    Attributes
    ----------
    dataset : xarray.Dataset
        For each ``component`` and ``quantity``, the ``mean_slope`` and ``sd_slope`` with their
        ``_se``, and a ``verdict``. For each ``alpha`` too, the ``posterior_mean``,
        ``posterior_sd``, ``mean_shift`` and ``sd_shift``, laid out as by :func:`sensitivity`.
    """

    dataset: xr.Dataset

    @property
    def table(self) -> pd.DataFrame:
        """A row for each quantity: the slopes, their errors and the diagnosis."""
        columns = {
            f"{side}_{name}": self.dataset[name].sel(component=side).values
            for side in self.dataset["component"].values
            for name in ("mean_slope", "mean_slope_se", "sd_slope", "sd_slope_se")
        }
        columns["diagnosis"] = self.dataset["diagnosis"].values
        return pd.DataFrame(columns, index=self.dataset[QUANTITY].values)

    @property
    def problems(self) -> list[str]:
        """Why not to trust the result; empty if all is well."""
        return self.dataset.attrs["warning"].splitlines()

    def to_netcdf(self, path: str | os.PathLike[str], **kwargs: Any) -> None:
        """Save the dataset."""
        self.dataset.to_netcdf(path, **kwargs)

    def _contents(self) -> tuple[str, Sequence[tuple[str, str]], Sequence[str]]:
        table, side = self.table, self.dataset["component"].values[0]
        rows = []
        for label, row in table.head(_ROWS_SHOWN).iterrows():
            mean, sd = (
                with_error(row[f"{side}_{name}_slope"], row[f"{side}_{name}_slope_se"])
                for name in ("mean", "sd")
            )
            rows.append((str(label), f"mean {mean}, log sd {sd}: {row['diagnosis']}"))
        if len(table) > _ROWS_SHOWN:
            rows.append(("…", f"{len(table) - _ROWS_SHOWN} more in .table"))
        title = f"Change for each doubling of the {side}'s power, in posterior sds"
        return title, rows, self.problems


def power_scale(
    data: Trace,
    var_names: VarNames = None,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    *,
    model: pm.Model | None = None,
    prior_var_names: str | Sequence[str] | None = None,
    likelihood_var_names: str | Sequence[str] | None = None,
    potentials: Side | Mapping[str, Side] | None = None,
    alphas: ArrayLike = (0.8, 0.9, 1.0, 1.1, 1.25),
    threshold: float = 0.15,
    ci_prob: float = 0.95,
) -> PowerScaling:
    """Estimate how the posterior moves when the prior or the likelihood is raised to a power.

    The idea is that of Kallioinen, Paananen, Bürkner and Vehtari (2024). Here sensitivity is the
    slope, for each doubling of the power, of the mean in posterior standard deviations and of the
    log standard deviation. A quantity is called sensitive or not only when the confidence
    intervals decide it.

    Parameters
    ----------
    data, var_names, filter_vars, coords
        As in :func:`summary`.
    model : pymc.Model, optional
        The model that was sampled, by default the one in context.
    prior_var_names, likelihood_var_names : list of str, optional
        The terms to scale; by default all free and all observed variables. In a hierarchical
        model, name the top-level priors. Potentials may be named too.
    potentials : {"prior", "likelihood"} or dict, optional
        The side to add all Potentials to, or a side for each by name.
    alphas : array_like
        The powers at which to estimate means, standard deviations and their shifts.
    threshold : float, default 0.15
        The smallest slope that matters. The default is roughly ArviZ's 0.05 in ``psense``.
    ci_prob : float, default 0.95
        The coverage of intervals and bands.

    Returns
    -------
    PowerScaling
        With ``table``, ``dataset``, ``problems`` and ``to_netcdf``. :func:`plot_sensitivity`
        draws it.
    """
    check_probability("ci_prob", ci_prob)
    grid = Grid({"alpha": np.atleast_1d(alphas)}, {"alpha": 1.0}, "list of powers")
    if grid.points.min() <= 0 or not threshold >= 0:
        raise ValueError("alphas must be positive, and threshold at least zero.")
    model, draws = pm.modelcontext(model), read(data, coords)
    if draws.reweighted:
        raise ValueError("This result is reweighted. Power-scale a run of the model itself.")
    columns, density = Columns(draws.posterior, var_names, filter_vars), JointDensity(model)
    terms, problems = _choose_terms(density, prior_var_names, likelihood_var_names, potentials)
    check_same_data(data, model)
    whole = read(data, {dim: at for dim, at in (coords or {}).items() if dim in ("chain", "draw")})
    values = free_values(whole, model)
    log_density(density, values, sampled=True)

    parts = [
        _scale(draws.weights, density.logp(values, names), columns, grid, threshold, ci_prob)
        for names in terms.values()
    ]
    result = xr.concat(parts, pd.Index(list(terms), dtype=object, name="component"))
    result = result.assign_coords({QUANTITY: columns.labels})
    verdicts = [dict(zip(terms, row, strict=True)) for row in result["verdict"].values.T]
    result["diagnosis"] = (QUANTITY, [_diagnosis(**row) for row in verdicts])
    problems += diagnose(data, var_names, filter_vars, coords).problems
    for side in terms:
        if len(far := grid.points[result["out_of_reach"].sel(component=side).values, 0]):
            problems.append(
                f"The {side} to the power {listing([f'{alpha:g}' for alpha in far])} is out of the "
                "draws' reach, so the shifts there cannot be trusted: use alphas nearer to one."
            )
    result.attrs = {"baseline": '{"alpha": 1}', "ci_prob": ci_prob, "warning": "\n".join(problems)}
    warn(problems)
    return PowerScaling(result)


def _scale(
    plain: Weights, term: Array, columns: Columns, grid: Grid, threshold: float, prob: float
) -> xr.Dataset:
    """All results for one component, whose log density at the draws is ``term``."""
    term = term - np.median(term)
    weights = [replace(plain, log_weights=(alpha - 1) * term) for alpha in [1, *grid.points[:, 0]]]
    health = [judge_weights(w, few_tours([plain])) for w in weights[1:]]
    blocks = []
    for values in columns.blocks():
        block, means = xr.Dataset(), [w.mean(values) for w in weights]
        sds = [standard_deviation(mean) for mean in means]
        for name, (base, *estimates) in ("mean", means), ("sd", sds):
            levels, shifts = Curves(values.shape[1]), Curves(values.shape[1])
            for estimate, (_, _, far) in zip(estimates, health, strict=True):
                levels.add(estimate, in_band=not far)
                shifts.add(difference(estimate, base), in_band=not far)
            block.update(grid.curves(f"posterior_{name}", levels, prob))
            block.update(grid.curves(f"{name}_shift", shifts, prob))
        slopes = dict(zip(("mean", "sd"), power_slopes(plain.mean(values), term), strict=True))
        for name, slope in slopes.items():
            block[f"{name}_slope"] = (QUANTITY, slope.value)
            block[f"{name}_slope_se"] = (QUANTITY, slope.se)
        lower, upper = np.stack([slope.interval(prob) for slope in slopes.values()], axis=1)
        large = ((lower > threshold) | (upper < -threshold)).any(axis=0)
        small = ((lower >= -threshold) & (upper <= threshold)).all(axis=0)
        verdict = np.select([large, small], ["sensitive", "insensitive"], "undecided")
        blocks.append(block.assign(verdict=(QUANTITY, verdict)))
    return xr.concat(blocks, QUANTITY).assign(label_health(grid, health))


def _diagnosis(prior: str | None = None, likelihood: str | None = None) -> str:
    side, verdict = ("likelihood", likelihood) if prior is None else ("prior", prior)
    if verdict == "undecided":
        return "undecided: sample for longer"
    if prior == "sensitive" and likelihood == "sensitive":
        return "sensitive to both: possible prior-data conflict"
    if prior == "sensitive" and likelihood == "insensitive":
        return "sensitive to the prior alone: weak likelihood"
    return f"{verdict} to the {side}"


def _choose_terms(
    density: JointDensity, prior: Any, likelihood: Any, potentials: Any
) -> tuple[dict[str, list[str]], list[str]]:
    """The names of each side's terms, for the sides that have any, and what was left out."""
    if potentials is None or isinstance(potentials, str):
        potentials = dict.fromkeys(density.potentials if potentials else [], potentials)
    if wrong := [
        n for n, side in potentials.items() if n not in density.potentials or side not in _SIDES
    ]:
        raise ValueError(
            f"potentials must assign the model's Potentials, {density.potentials}, to 'prior' or "
            f"'likelihood'. Check {listing(wrong)}."
        )
    terms, known = {}, list(density.term_graphs)
    defaults = density.priors, density.likelihoods
    for side, given, default in zip(_SIDES, (prior, likelihood), defaults, strict=True):
        names = default if given is None else [given] if isinstance(given, str) else list(given)
        if unknown := [name for name in names if name not in known]:
            raise KeyError(f"No term {listing(unknown)}: the model has {listing(known, 12)}.")
        if names := list(dict.fromkeys(names + [n for n in potentials if potentials[n] == side])):
            terms[side] = names
    if not terms:
        raise ValueError("No term is chosen to be scaled.")
    scaled = {name for names in terms.values() for name in names}
    left = [name for name in density.potentials if name not in scaled]
    if not left or potentials or (prior is not None and likelihood is not None):
        return terms, []
    return terms, [
        f"The Potential {listing(left)} is scaled with neither side: pass potentials='prior' or "
        "'likelihood', or a dict."
    ]
