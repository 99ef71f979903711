"""A skeleton's runs, moved to values of the hyperparameters that plain weights do not reach."""

from collections.abc import Mapping

import numpy as np

from pymc_regen._estimators.ratio import Weights
from pymc_regen._estimators.surface import merge_tours
from pymc_regen._estimators.tours import Tours
from pymc_regen._importance.moving import Mover, NotMovableError
from pymc_regen._importance.normalising import seeded_by
from pymc_regen._model.flat_model import flat_model
from pymc_regen._model.hyperparameters import Hyperparameters
from pymc_regen._summaries.weight_checks import WeightJudge
from pymc_regen._types import Array


class MovedRuns:
    """``values`` and ``tours`` hold one run for each of ``points``, end to end."""

    def __init__(
        self, moving: Hyperparameters, points: Array, values: Mapping[str, Array], tours: Tours
    ) -> None:
        self._moving, self._points, self._values, self._tours = moving, points, values, tours
        self._run = np.repeat(tours.run, tours.lengths)
        self._movers: dict[int, Mover | None] = {}

    def to(self, point: Array, run: int) -> tuple[Array, dict[str, Array]] | None:
        """Log weights and free variables for all draws, of which one run's have any weight.

        The mean weight is the Bayes factor over that run.
        """
        if (mover := self._mover(run)) is None:
            return None
        own = self._run == run
        with self._moving.set_to(point):
            try:
                moved = mover.move(mover.flat)
            except NotMovableError:
                return None
            found = mover.flat.constrain(moved.positions, mover.flat.free_names)
        log_weights = np.full(len(own), -np.inf)
        log_weights[own] = moved.log_weights - np.log(own.mean())
        values = {name: np.repeat(array[:1], len(own), axis=0) for name, array in found.items()}
        for name, array in values.items():
            array[own] = found[name]
        return log_weights, values

    def nearest(self, point: Array) -> int:
        return int(distances(self._points, point).argmin())

    def constants(self) -> tuple[Array, Array] | None:
        """Each run's log constant over the first's, with residuals on the merged tours.

        Each is reached from the nearest run that is known already. None if any is out of reach.
        """
        count, pieces, judge = len(self._points), merge_tours(self._tours), WeightJudge(self._tours)
        gaps = np.array([distances(self._points, point) for point in self._points])
        values, residuals, known = np.zeros(count), np.zeros((len(pieces), count)), [0]
        while rest := [run for run in range(count) if run not in known]:
            near = gaps[np.ix_(known, rest)]
            row, column = np.unravel_index(near.argmin(), near.shape)
            source, run = known[row], rest[column]
            moved = self.to(self._points[run], source)
            if moved is None or judge(Weights(self._tours, moved[0])).out_of_reach:
                return None
            step = Weights(pieces, moved[0]).log_mean_weight()
            values[run] = values[source] + step.value[0]
            residuals[:, run] = residuals[:, source] + step.residuals[:, 0]
            known.append(run)
        return values, residuals

    def _mover(self, run: int) -> Mover | None:
        if run not in self._movers:
            values = {name: array[self._run == run] for name, array in self._values.items()}
            with self._moving.set_to(self._points[run]):
                try:
                    flat, tours = flat_model(self._moving.model), self._tours.only(run)
                    self._movers[run] = Mover(flat, values, tours, seeded_by(values))
                except NotMovableError:
                    self._movers[run] = None
        return self._movers[run]


def distances(points: Array, point: Array) -> Array:
    """From a point to each of the others, in ranges of the hyperparameters."""
    every = np.vstack([points, point])
    # Positive hyperparameters are mostly scales, whose distances are ratios.
    positive = (every > 0).all(axis=0)
    placed = np.where(positive, np.log(np.where(positive, every, 1)), every)
    return np.linalg.norm((placed[:-1] - placed[-1]) / (np.ptp(placed, axis=0) + 1e-300), axis=1)
