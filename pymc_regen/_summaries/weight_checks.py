"""The one judge of importance weights, whatever they were made for."""

from collections.abc import Iterable
from typing import NamedTuple

from pymc_regen._estimators.health import weight_shape
from pymc_regen._estimators.ratio import Weights
from pymc_regen._estimators.tours import Tours
from pymc_regen._problems import Problem, problem

MAX_PARETO_K = 0.5  # beyond it the weights have no variance
# The estimate of k runs low in just those runs that miss the tail, so uneven weights get a margin.
_K_MARGIN = 0.05
_UNEVEN_MEAN_SQUARE = 1.25
_HARMLESS_EXCESS = 0.04
FEW_EFFECTIVE_TOURS, FEW_BATCHES = 100, 16

_CLOSER = "use rg.what_if, which moves the draws or samples the target itself"


class Health(NamedTuple):
    """How good one set of weights is."""

    effective_tours: float
    pareto_k: float
    heavy_tailed: bool
    too_few: bool

    @property
    def out_of_reach(self) -> bool:
        return self.heavy_tailed or self.too_few


class WeightJudge:
    """Judges any weights on these tours. It asks fewer effective tours of runs that are short."""

    def __init__(self, tours: Tours) -> None:
        runs: Iterable[Tours] = [tours] if tours.runs == 1 else map(tours.only, range(tours.runs))
        usual = FEW_EFFECTIVE_TOURS if tours.regenerative else FEW_BATCHES
        self._fewest = min(usual, *(Weights(run).effective_tours / 2 for run in runs))

    def __call__(self, weights: Weights) -> Health:
        normalised, effective = weights.normalised, weights.effective_tours
        uneven = len(normalised) * (normalised @ normalised) > _UNEVEN_MEAN_SQUARE
        shape = weight_shape(weights)
        heavy = shape > MAX_PARETO_K - _K_MARGIN * uneven and not nearly_even(weights)
        few = not weights.enough_tours or effective < self._fewest
        return Health(effective, shape, bool(heavy), bool(few))


def nearly_even(weights: Weights) -> bool:
    """Whether the largest weight is so near the mean that the shape of the tail cannot matter.

    Beyond the largest of n weights lies about its excess over n, times a factor of the shape. That
    must be small beside 1 / √n, the size of the errors.
    """
    count = len(weights.normalised)
    return bool(count * weights.normalised.max() - 1 < _HARMLESS_EXCESS * count**0.5)


def weight_problems(weights: Weights) -> list[Problem]:
    """The judge's findings in words. Tours that are too few already are the run's problem."""
    tours = weights.tours
    if weights.log_weights is None or not Weights(tours).enough_tours:
        return []
    health, problems = WeightJudge(tours)(weights), []
    if health.heavy_tailed:
        cause = (
            f"The weights are heavy-tailed (Pareto k = {health.pareto_k:.2f}), so the target has "
            "mass that the draws rarely reach and errors are too small"
        )
        problems.append(problem("heavy_weights", "weights", cause, _CLOSER))
    if health.too_few:
        cause = (
            f"The weights leave {health.effective_tours:.1f} effective {pieces(tours)} of "
            f"{len(tours)}, too few for {'a reliable' if weights.enough_tours else 'any'} error"
        )
        problems.append(problem("few_effective_tours", "weights", cause, _CLOSER))
    return problems


def pieces(tours: Tours) -> str:
    return "tours" if tours.regenerative else "batches"
