"""Which units each fold of a cross-validation leaves out, and which it predicts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_regen._answering.units import Units, per_element
from pymc_regen._model.ratios.observations import InseparableError, Observations
from pymc_regen._sampling.arguments import whole_number
from pymc_regen._types import Array


class Fold(NamedTuple):
    """Both are numbers of units. Those ``predicted`` are among those ``left_out``."""

    left_out: Array | range
    predicted: Array


def k_folds(units: Units, observations: Observations, folds: int | ArrayLike) -> list[Fold]:
    if np.ndim(folds) == 0:
        count = whole_number("folds", folds, least=2)
        if count > len(units):
            raise ValueError(f"There are only {len(units)} units to share among {count} folds.")
        # Not by the user's seed: models can be compared only on the same folds.
        assigned = np.random.default_rng(0).permutation(len(units)) % count
    else:
        codes = per_element(folds, observations.shape, "folds", units.name).codes[units.order]
        assigned = codes[units.edges[:-1]]
        if np.any(codes != np.repeat(assigned, np.diff(units.edges))):
            raise ValueError("`folds` splits a group of `by`. Put each group in one fold.")
        if not assigned.any():
            raise ValueError("`folds` has only one label, and leaving it out would leave nothing.")
    members = [np.flatnonzero(assigned == fold) for fold in range(assigned.max() + 1)]
    return [Fold(own, own) for own in members]


def future_folds(units: Units, observations: Observations, first: int) -> list[Fold]:
    first = whole_number("future", first)
    if first >= len(units):
        raise ValueError(
            f"`future` is the number of periods before the first forecast, so it must be below "
            f"{len(units)}; got {first}."
        )
    if observations.history:
        if np.any(np.diff(units.order) < 0):
            raise ValueError(f"The periods of `by` must follow the order of {units.name}.")
        if units.edges[first] < observations.history:
            raise ValueError(
                f"{units.name} needs {observations.history} values to start from. Raise `future`."
            )
    return [Fold(range(t, len(units)), np.array([t])) for t in range(first, len(units))]


def check_independent(observations: Observations) -> None:
    if observations.history:
        raise InseparableError(
            f"Each value of {observations.name} depends on the one before, so only its future can "
            "be left out. Use rg.loo(future=)."
        )
