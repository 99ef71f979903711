"""The routes of ``what_if``, for one of many questions."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm

from pymc_regen._importance.moving import Moved, Mover, NotMovableError
from pymc_regen._importance.runs import Run
from pymc_regen._importance.values import OutOfReachError
from pymc_regen._model.fast_density import FastDensity, fast_density
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.ratios.term import LogRatio
from pymc_regen._problems import Problem, RegenWarning
from pymc_regen._sampling.reporting import quietly
from pymc_regen._summaries.weight_checks import clearly_light, weight_problems
from pymc_regen._trace.reweighted import with_weights
from pymc_regen._transport.between.draw_map import efficiency
from pymc_regen._types import Array
from pymc_regen._workflows.choose_route import WITH_A_MAP, WITHOUT_A_MAP, Inquiry
from pymc_regen._workflows.edit_model import prepared
from pymc_regen._workflows.routes import Answer, Route, by_moving, trial_rows, why_too_uneven

_MARGINS = (1, 3, 5)


class SharedInquiry(Inquiry):
    """One of ``among`` questions that share a mover. Its target is compiled only for a new run."""

    cores = 1

    def __init__(
        self,
        run: Run,
        target: FlatModel,
        rng: np.random.Generator,
        mover: Callable[[], Mover],
        among: int,
    ) -> None:
        super().__init__(run, target, rng, show=False)
        self._mover, self._among = mover, among
        #: Finds what else is wrong with an answer, beside its weights.
        self.check: Callable[[Answer], list[Problem]] = lambda found: []
        self._wider: Iterator[Moved] = iter(())

    def sampled(self) -> Answer:
        # The answer carries its problems, and the caller gathers them.
        with warnings.catch_warnings(), quietly(True):
            warnings.simplefilter("ignore", RegenWarning)
            return super().sampled()

    def _by(self, route: Route) -> Answer:
        first = super()._by(route)
        if route != "move" or first.efficiency < WITH_A_MAP or _is_light(first):
            return first
        for moved in self._wider:
            if efficiency(moved.log_weights) < WITH_A_MAP:
                break
            found = by_moving(self.run, self.target, moved)
            if _is_light(found) and not self._doubts(found):
                return found
        return first

    def _move(self, advance: Callable[[int], None]) -> Moved:
        self._wider = self._moves()
        return next(self._wider)

    def _moves(self) -> Iterator[Moved]:
        (mover := self._mover()).check(self.target)
        density = fast_density(self.target, False)
        return mover.moves_to(self.target, density, self._rng, margins=_MARGINS)

    def _doubts(self, found: Answer) -> list[Problem]:
        weighted = found.weighted
        doubts = weighted.stored_problems + weight_problems(weighted.weights, self._among)
        return doubts or self.check(found)


class TiltInquiry(SharedInquiry):
    """The target is the sampled density times a tilt. Its ``model`` is built only for a new run."""

    def __init__(
        self,
        run: Run,
        tilt: LogRatio,
        model: Callable[[], pm.Model],
        rng: np.random.Generator,
        mover: Callable[[], Mover],
        among: int,
    ) -> None:
        super().__init__(run, run.flat, rng, mover, among)
        self._tilt, self._model = tilt, model
        self._base: Callable[[Array], Array] = run.flat.logp_batch

    def sampled(self) -> Answer:
        flat, self.target = self.run.flat, prepared(self._model())
        if self._starts:
            values = flat.constrain(np.array(self._starts), flat.free_names)
            self._starts = list(self.target.unconstrain(values))
        return super().sampled()

    def _why_not_weights(self) -> str | None:
        rows = trial_rows(self.run)
        values = {name: array[rows] for name, array in self.run.values.items()}
        return why_too_uneven(self._tilt.at_values(values), WITHOUT_A_MAP)

    def _by_weights(self) -> Answer:
        log_weights = self._tilt.at_values(self.run.values)
        if not np.isfinite(log_weights.max()):
            raise OutOfReachError
        return Answer(
            "weights", self.run, with_weights(self.run.draws, log_weights), self.run.values
        )

    def _by(self, route: Route) -> Answer:
        if route == "move":
            self._base = self._mover().density.logp
            for moved in self._mover().local_moves(self._tilt):
                if efficiency(moved.log_weights) < WITH_A_MAP:
                    break
                if not self._doubts(found := by_moving(self.run, self.target, moved)):
                    return found
        return super()._by(route)

    def _moves(self) -> Iterator[Moved]:
        mover = self._mover()

        def gradient(positions: Array) -> Array:
            return self._tilt.add_gradient(positions, mover.density.gradient(positions))

        density = FastDensity(self._density, gradient)
        for moved in mover.moves_to(self.target, density, self._rng, margins=_MARGINS):
            lost = moved.positions[np.isneginf(moved.log_weights)]
            if len(lost) and not np.isfinite(self._tilt.at(lost)).all():
                raise NotMovableError("the target reaches where the sampled density underflows")
            yield moved

    def _density(self, positions: Array) -> Array:
        with np.errstate(invalid="ignore"):
            logp = self._base(positions) + self._tilt.at(positions)
        return np.where(logp < np.inf, logp, -np.inf)


def _is_light(found: Answer) -> bool:
    return clearly_light(found.weighted.weights)
