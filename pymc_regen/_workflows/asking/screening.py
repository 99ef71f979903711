"""Which of many sets of weights will do as they are."""

from typing import NamedTuple

import numpy as np

from pymc_regen._estimators.folds import WeightColumns
from pymc_regen._estimators.health import pareto_shape
from pymc_regen._estimators.ratio import Weights
from pymc_regen._summaries.weight_checks import (
    LIGHT_PARETO_K,
    WeightJudge,
    is_harmless,
    nearly_even,
)
from pymc_regen._types import Array

#: The shape of a tail is estimated too roughly to be trusted with weights more uneven than this.
LEAST_EFFICIENCY = 0.5


class Screened(NamedTuple):
    sound: Array
    pareto_k: Array


def screen(columns: WeightColumns, judge: WeightJudge, least_efficiency: float) -> Screened:
    """The shape is given as zero where the weights are too even for it to matter."""
    tours, relative = columns.plain.tours, columns.relative
    sound, shapes = columns.efficiency >= least_efficiency, np.zeros(relative.shape[1])
    calm = is_harmless(relative.max(axis=0), tours.draws) & (columns.efficiency > LEAST_EFFICIENCY)
    for j in np.flatnonzero(sound & ~calm):
        with np.errstate(divide="ignore"):
            weights = Weights(tours, np.log(relative[:, j]))
        health = judge(weights)
        sound[j], shapes[j] = not health.out_of_reach, shown_shape(weights, health.pareto_k)
    return Screened(sound, shapes)


def light_by_halves(columns: WeightColumns) -> Array:
    """Whether each column is even and clearly light, with a row for each half of the draws."""
    early, passed = columns.plain.tours.early, ~(columns.efficiency_by_halves < LEAST_EFFICIENCY)
    for light, rows in zip(passed, (early, ~early), strict=True):
        if rows.any():
            part = columns.relative[rows]
            with np.errstate(invalid="ignore"):
                calm = is_harmless(part.max(axis=0) / part.mean(axis=0), len(part))
            for j in np.flatnonzero(light & ~calm):
                light[j] = pareto_shape(part[:, j]) <= LIGHT_PARETO_K
    return passed


def shown_shape(weights: Weights, shape: float) -> float:
    return 0.0 if nearly_even(weights) or np.isneginf(shape) else shape
