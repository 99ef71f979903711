"""The choice between the two routes that reuse the draws: plain weights, and then pooling."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_regen._answering import plain
from pymc_regen._answering.growing import Growth
from pymc_regen._answering.policy import Policy
from pymc_regen._answering.pooling import Pool
from pymc_regen._answering.search import funnel_problem, lines_through, missed_necks
from pymc_regen._importance.runs import Run
from pymc_regen._importance.target import Target
from pymc_regen._importance.transporting import NotTransportableError, RunTransporter, Transport
from pymc_regen._importance.values import OutOfReachError
from pymc_regen._importance.weighted import Route, WeightedDraws
from pymc_regen._problems import Problem, as_clause
from pymc_regen._progress import progress
from pymc_regen._trace.format import ORIGIN
from pymc_regen._transport.between.draw_map import relative_ess
from pymc_regen._types import Array

#: A caller's further test of an answer, beyond its weights. It returns the problems that it finds.
Check = Callable[[WeightedDraws], list[Problem]]


class NeedsNewRun(NamedTuple):
    """The outcome when no route can reuse the draws, with what a new run may start from."""

    #: Why each route was passed over.
    reasons: list[str]
    #: Any points of the target that were found on the way.
    starts: Array | None
    #: Any weighted draws that approximate the target, but too poorly for an answer.
    rough: WeightedDraws | None


@dataclass
class Routes:
    """The attempts to answer one question from the draws of one run."""

    run: Run
    target: Target
    transporter: Callable[[], RunTransporter]
    policy: Policy
    rng: np.random.Generator
    check: Check
    show: bool
    _reasons: list[str] = field(default_factory=list, init=False)
    _starts: Array | None = field(default=None, init=False)
    _rough: WeightedDraws | None = field(default=None, init=False)

    def take(self, route: Route) -> WeightedDraws | NeedsNewRun:
        """The answer by this route, with the reason for it, unless the target must be sampled."""
        if (found := self._by(route)) is None:
            return NeedsNewRun(self._reasons, self._starts, self._rough)
        if self._reasons:
            return replace(found, reason="; ".join(self._reasons))
        ess = relative_ess(found.log_weights)
        return replace(found, reason=f"plain weights have a relative ESS of {ess:.0%}")

    def _by(self, route: Route) -> WeightedDraws | None:
        if route == "auto":
            return self._cheapest_sound()
        self._reasons.append("it was asked for")
        if route == "weights":
            return self._weighted_regardless()
        if route == "move":
            return self._pooled_regardless()
        return None

    def _cheapest_sound(self) -> WeightedDraws | None:
        if not self.policy.uses_any_run and (problems := self.run.all_problems()):
            self._reasons.append(f"the run itself is in doubt ({as_clause(problems[0])})")
            return None
        if self.target.ratio is not None and not self.target.ratio.parts:
            self._reasons.append("the posterior is the same")
            return plain.by_plain_weights(self.run, self.target)
        if growth := Growth.of(self.run, self.target):
            return self._grown_if_sound(growth)
        return self._plain_if_sound() or self._pooled_if_sound()

    def _weighted_regardless(self) -> WeightedDraws:
        """The weighted draws however poor they are, with a warning of any mass that they miss."""
        if growth := Growth.of(self.run, self.target):
            found, log_ratio = growth.weighted(self.rng), growth.log_weights
        else:
            found, log_ratio = plain.by_plain_weights(self.run, self.target), None
        return replace(found, found=found.found + self._out_of_reach(found, 1.0, log_ratio))

    def _pooled_regardless(self) -> WeightedDraws:
        try:
            return self._pooled(0.0, insisted=True)[0]
        except NotTransportableError as error:
            raise ValueError(
                f"The draws cannot be moved, as {error}. Use route='sample'."
            ) from None

    def _plain_if_sound(self) -> WeightedDraws | None:
        """The draws with plain weights, if those are even and would stay so beyond the draws."""
        if reason := plain.why_not_plain(self.run, self.target, self.policy):
            self._reasons.append(reason)
            return None
        try:
            found = plain.by_plain_weights(self.run, self.target)
        except OutOfReachError:
            self._reasons.append("the target rules out every draw, or is undefined at some")
            return None
        return self._if_sound(found)

    def _grown_if_sound(self, growth: Growth) -> WeightedDraws | None:
        found = growth.weighted(self.rng)
        if not (share := relative_ess(found.log_weights)):
            self._reasons.append("the target rules out every draw")
            return None
        self._rough = found
        if share < self.policy.grown_ess:
            self._reasons.append(f"weights for the new rows have a relative ESS of {share:.0%}")
            return None
        return self._if_sound(found, growth.log_weights)

    def _if_sound(
        self, found: WeightedDraws, log_ratio: Callable[[Array], Array] | None = None
    ) -> WeightedDraws | None:
        """The weighted draws if they pass every test. Otherwise this notes why not."""
        largest = len(found.log_weights) * found.weights.normalised.max()
        bias = self.policy.plain_bias
        if largest > self.policy.largest_weight:
            self._reasons.append(f"a plain weight is {largest:.0f} times the mean")
        elif problems := self._problems_of(found) or self._out_of_reach(found, bias, log_ratio):
            self._reasons.append(f"plain weights are in doubt ({as_clause(problems[0])})")
        else:
            return found
        return None

    def _out_of_reach(
        self, found: WeightedDraws, bias: float, log_ratio: Callable[[Array], Array] | None = None
    ) -> list[Problem]:
        """Search the target along lines, and warn of any mass that the draws do not reach."""
        lines = lines_through(found, self.run, self.target, self.policy, self.rng, log_ratio)
        return plain.unreached_problems(found, self.target, lines, bias)

    def _pooled_if_sound(self) -> WeightedDraws | None:
        try:
            found, problems = self._pooled(0.0 if self._is_small else self.policy.moved_ess)
        except NotTransportableError as error:
            self._reasons.append(f"the draws cannot be moved, as {error}")
            return None
        if problems:
            self._rough = found if self.run.draws.stat(ORIGIN) is not None else None
            self._reasons.append(f"moved draws are in doubt ({as_clause(problems[0])})")
            return None
        return found

    def _pooled(
        self, least_ess: float, insisted: bool = False
    ) -> tuple[WeightedDraws, list[Problem]]:
        """Transport the draws and pool them with the target's. This also returns their problems.

        If the first pool has problems, more draws of the target are added once.
        """
        transporter = self.transporter()
        with progress("Moving the draws", None, self.show) as advance:
            for transport, least in self._transports(transporter, least_ess):
                transported = transporter.apply(transport, self.rng)
                advance(1)
                if (share := transported.capped_ess) >= least:
                    break
            else:
                raise NotTransportableError(f"no map gives a relative ESS above {share:.0%}")
            pool = Pool(
                self.run,
                self.target,
                transport,
                transported,
                transporter.half,
                self.policy,
                self.rng,
            )
            try:
                for found in pool.answers(insisted):
                    if not (problems := self._problems_of(found)):
                        break
            finally:
                self._starts = pool.starts
        if necks := missed_necks(found, self.target, self.policy):
            self._starts = np.vstack([pool.starts, *necks.values()])
            missed = funnel_problem(list(necks), "use route='sample'")
            return replace(found, found=[*found.found, missed]), [*problems, missed]
        return found, problems

    def _transports(
        self, transporter: RunTransporter, least_ess: float
    ) -> Iterator[tuple[Transport, float]]:
        """Maps in the order of their cost, each with the relative ESS that it must give."""
        target = self.target
        ratio = None if target.priors or self._is_small else target.ratio
        if ratio is not None and (local := transporter.fit_locally(ratio, target.density)):
            yield local, self.policy.local_ess
        yield transporter.fit(target.flat, target.density, least_ess, self.rng), least_ess

    @property
    def _is_small(self) -> bool:
        return self.target.flat.layout.size <= self.policy.few_coordinates

    def _problems_of(self, found: WeightedDraws) -> list[Problem]:
        return found.problems(self.policy.among) or self.check(found)
