"""The Bayes factor of two runs that do not overlap, from runs on the path π₀^(1−β) π₁^β."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from pymc_regen._answering.policy import Policy
from pymc_regen._estimators.ratio import Estimate, Weights
from pymc_regen._estimators.tours import Tours
from pymc_regen._importance.base import fit_constants
from pymc_regen._importance.common_space import blocks
from pymc_regen._importance.runs import Run
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._problems import Problem, located
from pymc_regen._progress import progress
from pymc_regen._sampling.sample import sample
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import read
from pymc_regen._transport.constant import log_normaliser
from pymc_regen._types import Array

_MOST_RUNS = 32
_DRAWS, _TUNE = 1000, 400


class _PathRun(NamedTuple):
    """A run at one β. ``ends`` holds the two end models' log densities at each of its draws."""

    beta: float
    positions: Array
    ends: Array
    tours: Tours
    problems: list[Problem]


def join_along_a_path(
    base: Run,
    end: Run,
    rng: np.random.Generator,
    show: bool,
    least_overlap: float = Policy.least_overlap,
) -> tuple[Estimate, list[Problem]]:
    """Estimate the log Bayes factor of two models with the same variables, from a run of each.

    A new run halves the gap in β between the neighbours that overlap least, until all overlap
    enough. Reverse logistic regression on all the runs then gives the ratio of the constants.
    """
    theirs = blocks(end.flat)
    order = np.concatenate([theirs[name] for name in base.flat.free_names])
    back = np.argsort(order)

    def level(beta: float, positions: Array, tours: Tours, problems: list[Problem]) -> _PathRun:
        ends = [base.flat.logp_batch(positions), end.flat.logp_batch(positions[:, back])]
        return _PathRun(
            beta, positions, np.array(ends), tours, located(f"At β = {beta:.3g}", problems)
        )

    levels = [
        level(0, base.flat.unconstrain(base.values), base.draws.tours, base.problems_of_draws),
        level(
            1, end.flat.unconstrain(end.values)[:, order], end.draws.tours, end.problems_of_draws
        ),
    ]
    with progress("Runs in between", None, show) as advance:
        while len(levels) < _MOST_RUNS and not base.flat.layout.discrete.any():
            overlaps = [_overlap(*pair) for pair in pairwise(levels)]
            if overlaps[gap := int(np.argmin(overlaps))] >= least_overlap:
                break
            lower, upper = levels[gap : gap + 2]
            path = _path_model(base.flat, end.flat, tuple(back))
            path["beta"].set_value(beta := (lower.beta + upper.beta) / 2)
            starts = [{"x": run.positions[row]} for run in (lower, upper) for row in (0, -1)]
            trace = sample(
                _DRAWS,
                tune=_TUNE,
                chains=2,
                model=path,
                initvals=starts,
                pilot_spread=0,
                random_seed=rng,
                quiet=True,
            )
            draws = read(trace)
            levels.insert(
                gap + 1, level(beta, draws.values()["x"], draws.tours, run_problems(draws))
            )
            advance(1)

    ends, tours = np.hstack([run.ends for run in levels]), Tours.join([run.tours for run in levels])
    inner = [(1 - run.beta) * ends[0] + run.beta * ends[1] for run in levels[1:-1]]
    names = [f"β = {run.beta:.3g}" for run in levels]
    mixture, problems = fit_constants(
        np.array([ends[0], *inner, ends[1]]), tours, names, np.ones(len(levels))
    )
    influence = mixture.influence()[:, -1:]
    estimate = Estimate(mixture.log_constants[-1:], tours.sum(influence), influence, Weights(tours))
    return estimate, problems + [found for run in levels for found in run.problems]


def _overlap(lower: _PathRun, upper: _PathRun) -> float:
    """The estimated overlap of two neighbouring runs' densities, ∫ min(p, q), from 0 to 1."""
    with np.errstate(invalid="ignore"):
        below, above = (
            (upper.beta - lower.beta) * np.diff(r.ends, axis=0)[0] for r in (lower, upper)
        )
    if np.isposinf(above).any() or not np.isfinite(log_ratio := log_normaliser(above, below)):
        return 1.0  # Runs in between have the narrower support, so they would not help.
    return float(np.exp(np.minimum(0, below - log_ratio)).mean())


@lru_cache(1)  # The folds of a cross-validation share one.
def _path_model(base: FlatModel, target: FlatModel, back: tuple[int, ...]) -> pm.Model:
    """A model of the path, with β as data. ``back`` orders the coordinates for the target."""
    with pm.Model(model=None) as model:
        x, beta = pm.Flat("x", shape=base.layout.size), pm.Data("beta", 0.5)
        ends = []
        for flat, own in (base, x), (target, x[np.array(back)]):
            position, [logp] = flat.flat_graph(gradient=False)
            ends.append(graph_replace(logp, {position: position.type.filter_variable(own)}))
        pm.Potential("path", (1 - beta) * ends[0] + beta * ends[1])
    return model
