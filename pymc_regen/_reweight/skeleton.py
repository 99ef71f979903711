"""Runs at a few values of the hyperparameters, with the ratios of their normalising constants."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_regen._bridge.hyperparameters import Hyperparameters, MovingDensity
from pymc_regen._compat import get_group
from pymc_regen._display import Report, with_error
from pymc_regen._estimators.reverse_logistic import fit_mixture
from pymc_regen._estimators.surface import merge_tours
from pymc_regen._reweight.constant_checks import prior_constant_problems
from pymc_regen._reweight.many_runs import link_problems, run_sizes
from pymc_regen._reweight.model_checks import free_values
from pymc_regen._trace import format as fmt
from pymc_regen._trace.read import Draws
from pymc_regen._trace.reweighted import pool
from pymc_regen._types import Array

_GROUPS = ("skeleton", "skeleton_draws", "skeleton_stats")
_PROBES = 8


@dataclass(frozen=True, repr=False, eq=False)
class Skeleton(Report):
    """What :func:`sample_skeleton` returns.

    Attributes
    ----------
    runs : xarray.Dataset
        Each run's ``point``, its ``log_constant`` over the first run's with ``log_constant_se``,
        its ``tours``, and the ``overlap``: the mean probability that a draw of one run is taken
        for another's. ``baseline`` holds the model's own values.
    draws : Draws
        The second stage.
    model : pymc.Model
        The model that was sampled.
    """

    runs: xr.Dataset
    draws: Draws
    model: pm.Model

    @property
    def problems(self) -> list[str]:
        """Why not to trust the runs; empty if all is well."""
        return json.loads(self.runs.attrs[fmt.PROBLEMS_ATTR])

    @cached_property
    def _hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(self.model, list(map(str, self.runs["hyperparameter"].values)))

    def to_netcdf(self, path: str | os.PathLike[str], **kwargs: Any) -> None:
        """Save all but the model. Read it with ``xarray.open_datatree``, and pass ``model=``."""
        groups = (self.runs, self.draws.posterior, self.draws.stats)
        xr.DataTree.from_dict(dict(zip(_GROUPS, groups, strict=True))).to_netcdf(path, **kwargs)

    def _contents(self) -> tuple[str, Sequence[tuple[str, str]], Sequence[str]]:
        runs, moving = self.runs, self._hyperparameters
        own = np.diag(runs["overlap"].values)
        rows = [
            (
                moving.label(runs["point"].values[run]),
                f"log Bayes factor {with_error(float(value), float(error))}, "
                f"{int(runs['tours'][run]):,} tours, overlap {1 - own[run]:.0%}",
            )
            for run, (value, error) in enumerate(
                zip(runs["log_constant"], runs["log_constant_se"], strict=True)
            )
        ]
        return f"Skeleton of {len(rows)} runs", rows, self.problems


def inherited_problems(skeleton: Skeleton) -> list[str]:
    """A skeleton's problems in one sentence, for the results that rest on it."""
    problems = skeleton.problems
    if len(problems) < 2:
        return problems
    return [f"{problems[0]} (skeleton.problems lists {len(problems) - 1} more.)"]


def build_skeleton(
    moving: Hyperparameters,
    points: Array,
    first_stage: Sequence[Draws] | None,
    second_stage: Sequence[Draws],
    problems: Sequence[str],
) -> Skeleton:
    """Estimate the constants, from the second stage itself if there is no first."""
    names, labels = moving.density.priors, [moving.label(point) for point in points]
    draws = pool(second_stage, names)
    earlier = draws if first_stage is None else pool(first_stage, names)
    density = MovingDensity(moving, earlier.values(names))
    mixture = fit_mixture(np.array([density(p) for p in points]), run_sizes(earlier.tours), labels)
    residuals = merge_tours(earlier.tours).sum(mixture.influence())
    changing = [n for n in names if moving.used_by([moving.density.term_graphs[n]])]
    problems = [
        *problems,
        *link_problems(mixture, earlier.tours, labels),
        *prior_constant_problems(moving.model, changing),
    ]
    runs = xr.Dataset(
        {
            "point": (("run", "hyperparameter"), points),
            "baseline": ("hyperparameter", moving.current()),
            "log_constant": ("run", mixture.log_constants),
            "log_constant_se": ("run", np.linalg.norm(residuals, axis=0)),
            "log_constant_residuals": (("piece", "run"), residuals),
            "overlap": (("run", "other_run"), mixture.overlap),
            "tours": ("run", np.bincount(draws.tours.run)),
            "model_check": (("run", "probe"), _probe(moving, points, draws)),
        },
        {"hyperparameter": moving.names},
        {
            fmt.FORMAT_ATTR: fmt.FORMAT_VERSION,
            fmt.PROBLEMS_ATTR: json.dumps(problems),
            "stages": 1 if first_stage is None else 2,
        },
    )
    return Skeleton(runs, draws, moving.model)


def read_skeleton(data: Any, model: pm.Model | None) -> Skeleton:
    """A skeleton as it was returned or saved, once its model is known to be the sampled one."""
    if isinstance(data, Skeleton):
        skeleton = Skeleton(data.runs, data.draws, model or data.model)
    else:
        groups = [group.load() for n in _GROUPS if (group := get_group(data, n)) is not None]
        if len(groups) < len(_GROUPS):
            raise TypeError(
                f"Expected the result of rg.sample_skeleton, not this {type(data).__name__}."
            )
        fmt.check_format(groups[0].attrs)
        model = model or pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("A saved skeleton does not hold its model. Pass model=.")
        skeleton = Skeleton(groups[0], Draws(*groups[1:]), model)
    found = _probe(skeleton._hyperparameters, skeleton.runs["point"].values, skeleton.draws)
    if not np.allclose(found, skeleton.runs["model_check"], rtol=1e-7, atol=1e-5, equal_nan=True):
        raise ValueError(
            "The model's density is not the one that the skeleton was sampled from. Restore its "
            "variables and any other pm.Data, or sample a new skeleton."
        )
    return skeleton


def _probe(moving: Hyperparameters, points: Array, draws: Draws) -> Array:
    """The whole log density at each point, for a few draws: enough to recognise the model."""
    rows = np.linspace(0, draws.shape[1] - 1, _PROBES).astype(int)
    values = free_values(Draws(draws.posterior.isel(draw=rows), draws.stats), moving.model)
    found = []
    for point in points:
        with moving.set_to(point):
            found.append(moving.density.logp(values))
    return np.array(found)
