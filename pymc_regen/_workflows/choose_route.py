"""Take the cheapest route that gives an answer which can be trusted."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np

from pymc_regen._display import listing
from pymc_regen._importance.common_space import shared_variables
from pymc_regen._importance.far_modes import far_modes
from pymc_regen._importance.moving import Moved, NotMovableError
from pymc_regen._importance.runs import Run
from pymc_regen._importance.values import OutOfReachError
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._problems import Problem, problem
from pymc_regen._progress import progress
from pymc_regen._sampling.precision import mcse_targets
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.reweighted import with_weights
from pymc_regen._types import Array
from pymc_regen._workflows.routes import (
    Answer,
    Route,
    TargetMcse,
    by_moving,
    by_sampling,
    by_weights,
    extended,
    mover_of,
    why_not_weights,
)

_log = logging.getLogger("pymc.regen")

#: The share of the draws that weights must leave. A map is cheap, and a new run is not.
WITHOUT_A_MAP, WITH_A_MAP = 0.6, 0.35
_SEARCH_DRAWS, _WARM_STARTS = 100, 3
_MOST_DRAWS, _MOST_GROWTH, _MARGIN = 1_000_000, 20.0, 1.15


def check_route(route: str) -> None:
    if route not in get_args(Route):
        raise ValueError(f"route must be 'auto', 'weights', 'move' or 'sample', not {route!r}.")


class Inquiry:
    """One question to one run. ``reasons`` says why each cheaper route was passed over."""

    #: For a new run.
    cores: int | None = None

    def __init__(
        self,
        run: Run,
        target: FlatModel,
        rng: np.random.Generator,
        show: bool,
        target_mcse: TargetMcse = None,
    ) -> None:
        self.run, self.target, self.reasons = run, target, list[str]()
        self._rng, self.show = rng, show
        self._starts: list[Array] = []
        self._target_mcse, names = target_mcse, target.convention.names
        self._wanted = {} if target_mcse is None else mcse_targets(target_mcse, names)

    def answer(self, route: Route) -> Answer:
        if route == "auto":
            return self.cheapest()
        self.reasons.append("it was asked for")
        if route == "sample":
            return self.sampled()
        try:
            found = self._precise(self._by(route))
        except NotMovableError as error:
            raise ValueError(
                f"The draws cannot be moved, as {error}. Use route='sample'."
            ) from None
        return _with_problems(found, self._mode_problems(found) + self._precision_problems(found))

    def cheapest(self, weights_failed: str | None = None, any_run: bool = False) -> Answer:
        """With ``any_run``, faults of the base run itself are no reason for a new one."""
        own = run_problems(self.run.draws)
        if own and not any_run:
            self.reasons.append(f"the run itself is in doubt ({_cause(own[0])})")
            return self.sampled()
        tolerated = {found.kind for found in own}
        return self.from_the_draws(tolerated, weights_failed) or self.sampled()

    def from_the_draws(self, tolerated: set[str], weights_failed: str | None) -> Answer | None:
        """A sound answer that needs no new run, if there is one."""
        if reason := weights_failed or self._why_not_weights():
            self.reasons.append(reason)
        routes: list[Route] = ["move"] if reason else ["weights", "move"]
        for route in routes:
            try:
                found = self._by(route)
            except OutOfReachError:
                self.reasons.append("the target rules out every draw")
                continue
            except NotMovableError as error:
                self.reasons.append(f"the draws cannot be moved, as {error}")
                break
            if not self._is_sound(found, tolerated):
                continue
            if modes := self._mode_problems(found):
                self.reasons.append(_cause(modes[0]))
                break
            longer = self._precise(found)
            if self._precision_problems(longer):
                self.reasons.append("this run cannot be extended until target_mcse is met")
                break
            if longer is found or self._is_sound(longer, tolerated):
                return longer
        return None

    def _why_not_weights(self) -> str | None:
        return why_not_weights(self.run, self.target, WITHOUT_A_MAP)

    def _by_weights(self) -> Answer:
        return by_weights(self.run, self.target)

    def _move(self, advance: Callable[[int], None]) -> Moved:
        return mover_of(self.run, self._rng).move(self.target, advance)

    def _doubts(self, found: Answer) -> list[Problem]:
        return found.problems()

    def _density(self, positions: Array) -> Array:
        return self.target.logp_batch(positions)

    def _by(self, route: Route) -> Answer:
        if route == "weights":
            return self._by_weights()
        with progress("Moving the draws", 2, self.show) as advance:
            found = by_moving(self.run, self.target, self._move(advance))
        self._starts = list(self.target.unconstrain(found.some_values(_WARM_STARTS)))
        return found

    def _is_sound(self, found: Answer, tolerated: set[str]) -> bool:
        label = "plain weights" if found.route == "weights" else "the weights of moved draws"
        if found.efficiency < WITH_A_MAP:
            self.reasons.append(f"{label} leave {found.efficiency:.0%} of the draws")
        elif problems := [p for p in self._doubts(found) if p.kind not in tolerated]:
            self.reasons.append(f"{label} are in doubt ({_cause(problems[0])})")
        else:
            return True
        return False

    def _mode_problems(self, found: Answer) -> list[Problem]:
        """Any modes that no draw is near also become starting points for a new run."""
        positions = self.target.unconstrain(found.some_values(_SEARCH_DRAWS))
        modes = far_modes(self.run.flat, self.run.values, self.target, self._density, positions)
        self._starts = [
            *positions[:: _SEARCH_DRAWS // _WARM_STARTS][:_WARM_STARTS],
            *modes.values(),
        ]
        cause = f"The target has another mode in {listing(list(modes))}, which no draw is near"
        return [problem("unseen_mode", modes, cause, "use route='sample'")] if modes else []

    def sampled(self) -> Answer:
        _log.info("Compiling and sampling the target...")
        starts = [x for x in self._starts if np.isfinite(self.target.logp_batch(x[None])[0])]
        starts = starts or self._starts_at_the_base()
        found = by_sampling(
            self.run, self.target, starts, self._target_mcse, self._rng, self.show, self.cores
        )
        return _with_problems(found, self._precision_problems(found))

    def _starts_at_the_base(self) -> list[Array]:
        """Draws of the run, with any variables that it lacks at the target's initial point."""
        target = self.target
        rows = np.linspace(0, self.run.draws.tours.draws - 1, _WARM_STARTS).astype(int)
        values = target.constrain(
            np.tile(target.initial_position(), (len(rows), 1)), target.free_names
        )
        values |= {
            name: self.run.values[name][rows] for name in shared_variables(self.run.flat, target)
        }
        positions = target.unconstrain(values)
        return list(positions[np.isfinite(target.logp_batch(positions))])

    def _precise(self, found: Answer) -> Answer:
        """Extend the base run, if it can be, until the errors are small enough."""
        while (excess := self._excess(found)[0]) > 1:
            chains, draws = self.run.draws.shape
            more = math.ceil(draws * (min(_MARGIN * excess**2, _MOST_GROWTH) - 1))
            more = min(more, _MOST_DRAWS // chains - draws)
            if more <= 0:
                break
            try:
                trace = extended(self.run, more, self.show)
            except ValueError:  # another sampler's, sliced, or in need of the user's own step
                break
            self.run = Run.read(trace, self.run.flat)
            found = self._by(found.route)
        return found

    def _excess(self, found: Answer) -> tuple[float, str]:
        """The largest ratio of an error to its target, and the variable that has it."""
        if not self._wanted:
            return 0.0, ""
        target, ratios = self.target, []
        derived = [name for name in self._wanted if name not in found.values]
        shown = target.convention.to_trace(
            found.values | target.joint.deterministics(found.values, derived)
        )
        for name, wanted in self._wanted.items():
            errors = (
                found.weighted.weights.mean(shown[name]).se if shown[name].size else np.zeros(0)
            )
            ratios.append(
                (float(np.max(errors, initial=0, where=np.isfinite(errors))) / wanted, name)
            )
        return max(ratios)

    def _precision_problems(self, found: Answer) -> list[Problem]:
        excess, name = self._excess(found)
        cause = f"The error of {name} is {excess:.3g} times target_mcse"
        remedy = "ask for less, or start from a longer run of rg.sample"
        return [problem("imprecise", name, cause, remedy)] if excess > 1 else []


def _cause(found: Problem) -> str:
    cause = found.removesuffix(f": {found.remedy}.")
    return cause[0].lower() + cause[1:]


def _with_problems(found: Answer, problems: list[Problem]) -> Answer:
    if not problems:
        return found
    old = found.weighted
    log_weights = np.asarray(old.weights.log_weights)
    return replace(
        found, weighted=with_weights(old, log_weights, problems=old.stored_problems + problems)
    )
