"""Reweighting a skeleton to other values of the hyperparameters, and how far that can go."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from pymc_regen._bridge.hyperparameters import Moving, MovingDensity
from pymc_regen._bridge.model_data import labelled
from pymc_regen._estimators.health import pareto_shape
from pymc_regen._estimators.ratio import Estimate, Weights
from pymc_regen._estimators.reverse_logistic import RunMixture
from pymc_regen._estimators.surface import Surface
from pymc_regen._reweight.grid import Grid, as_dict
from pymc_regen._reweight.many_runs import run_sizes
from pymc_regen._reweight.skeleton import Skeleton
from pymc_regen._summaries.columns import Columns
from pymc_regen._summaries.run_checks import FEW_EFFECTIVE_TOURS, MAX_PARETO_K
from pymc_regen._trace.format import SAMPLE_DIMS
from pymc_regen._types import Array

Shares: TypeAlias = Literal["draws", "evidence"]


class Health(NamedTuple):
    effective_tours: float
    pareto_k: float
    out_of_reach: bool


class Reweighter:
    """Estimates at any point: the log Bayes factor over the first run, then the named means."""

    def __init__(
        self, skeleton: Skeleton, var_names: Sequence[str] = (), mixture: Shares = "draws"
    ) -> None:
        if mixture not in ("draws", "evidence"):
            raise ValueError(f"mixture must be 'draws' or 'evidence', not {mixture!r}.")
        runs, tours = skeleton.runs, skeleton.draws.tours
        self.hyperparameters = moving = skeleton._hyperparameters
        self.baseline = as_dict(moving.names, runs["baseline"].values)
        self._points, self._tours = runs["point"].values, tours
        self._values = skeleton.draws.values(moving.density.priors)
        self._density = MovingDensity(moving, self._values)
        constants = runs["log_constant"].values
        log_base = RunMixture(
            np.array([self._density(point) for point in self._points]),
            run_sizes(tours),
            constants,
            constants if mixture == "evidence" else None,
        ).log_base
        fixed = self._prepare_quantities(var_names)
        first_stage, same_draws = runs["log_constant_residuals"].values, runs.attrs["stages"] == 1
        self._surface = Surface(tours, log_base, first_stage, same_draws, fixed)

    def __call__(self, point: Array) -> Estimate:
        own = None if self._recomputed is None else _side_by_side(self._recomputed(point))
        return self._surface.at(self._density(point), own)

    def judge(self, point: Array, estimate: Estimate) -> Health:
        """How good the weights of the estimate at a point are."""
        health = judge_weights(self._surface.unmerged(estimate), self._few_tours)
        lost = not estimate.weights.enough_tours or self.beyond_support(point)
        return health._replace(out_of_reach=health.out_of_reach or lost)

    def beyond_support(self, point: Array) -> bool:
        """Whether the point lies past the skeleton in a direction that widens the support."""
        return any(side * (point[j] - edge) > 0 for j, side, edge in self._hard_edges)

    @cached_property
    def _few_tours(self) -> float:
        runs = range(self._tours.runs)
        return few_tours(Weights(self._tours.only(run)) for run in runs)

    @cached_property
    def _hard_edges(self) -> list[tuple[int, int, float]]:
        """The skeleton's edges at which a step inwards rules out some draws that were possible.

        There a step outwards adds mass that no run can have seen.
        """
        edges = []
        for j, values in enumerate(self._points.T):
            for side in (-1, 1):
                outermost = self._points[np.argmax(side * values)]
                possible = np.isfinite(self._density(outermost))
                for inner in self._steps_inwards(outermost, j, side):
                    left = np.isfinite(self._density(inner))[possible]
                    if left.any() and not left.all():
                        edges.append((j, side, outermost[j]))
        return edges

    def _steps_inwards(self, point: Array, j: int, side: int) -> Iterator[Array]:
        scales = {abs(point[j]) or 1.0, np.ptp(self._points[:, j]) or 1.0}
        for step in [1.0] if self.hyperparameters.whole[j] else [0.05 * s for s in scales]:
            yield point - side * step * (np.arange(len(point)) == j)

    def _prepare_quantities(self, names: Sequence[str]) -> Array | None:
        """Set the columns' ``labels`` and their ``order`` as named, and return the fixed ones.

        Deterministics that use a hyperparameter are computed afresh at each point, and come last.
        """
        moving, graphs = self.hyperparameters, self.hyperparameters.density.deterministic_graphs
        changing = [name for name in names if name in graphs and moving.used_by([graphs[name]])]
        fixed = [name for name in names if name not in changing]
        arrays = self._values | moving.density.deterministics(
            self._values, [name for name in fixed if name in graphs]
        )
        self._recomputed = None
        if changing:
            self._recomputed = Moving(moving, [graphs[name] for name in changing], self._values)
            arrays |= dict(zip(changing, self._recomputed(self._points[0]), strict=True))
        self.labels: list[str] = []
        owners = np.repeat(fixed + changing, [arrays[name][0].size for name in fixed + changing])
        self.order = np.argsort([names.index(owner) for owner in owners], kind="stable")
        if names:
            first: xr.Dataset = labelled(
                moving.model, {name: arrays[name][None, :1] for name in names}, SAMPLE_DIMS
            )
            self.labels = Columns(first).labels
        return _side_by_side([arrays[name] for name in fixed]) if fixed else None


def few_tours(runs: Iterable[Weights]) -> float:
    """The fewest effective tours to accept: fewer than usual if the runs themselves are short."""
    return min(FEW_EFFECTIVE_TOURS, min(run.effective_tours for run in runs) / 2)


def judge_weights(weights: Weights, few: float) -> Health:
    """Whether weights are too uneven for errors to be trusted."""
    tours, shape = weights.effective_tours, pareto_shape(weights.normalised)
    return Health(tours, shape, not weights.enough_tours or tours < few or shape > MAX_PARETO_K)


def label_health(grid: Grid, rows: Sequence[Health]) -> dict[str, xr.DataArray]:
    """The health of the weights at each point of a grid, as variables."""
    columns = zip(Health._fields, zip(*rows, strict=True), strict=True)
    return {name: grid.label(np.array(column)) for name, column in columns}


def _side_by_side(arrays: Sequence[Array]) -> Array:
    return np.hstack([array.reshape(len(array), -1) for array in arrays])
