"""Warm the engine up: pilots run side by side, and pool what they learn after each window."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_regen._engine.chain import Stretch, advance, join, make_settings
from pymc_regen._engine.ladder import Ladder, build_ladder, pace
from pymc_regen._engine.plan import affordable_rank, leapfrog_work, make_plan
from pymc_regen._kernels.compiled.target import Target
from pymc_regen._reentry.candidates import fit_component, pool
from pymc_regen._reentry.fit import choose_shares, held_out_weights, log_mass
from pymc_regen._reentry.fitted import FittedDensity
from pymc_regen._reentry.modes import group_by_mode
from pymc_regen._reentry.transport import Mixture, combine, component
from pymc_regen._reentry.whitening import matched_spread
from pymc_regen._types import Array, Pilot

SHORTEST_WARM_UP = 150
# Far from the posterior, long trajectories are wasted: (iterations, greatest tree depth).
_APPROACH = ((8, 3), (10, 4), (16, 4), (26, 5))
# Then each window ends with a fit: (its end as a share of what is left, greatest tree depth).
_WINDOWS = ((0.04, 6), (0.11, 7), (0.24, 8), (0.45, 30), (0.8, 30))
_SETTLED = 0.2  # from this share on, divergences count and negligible modes are given up
_TOLERATED_DIVERGENCES, _STRICTEST_ACCEPT, _CAREFUL_SHARE = 0.002, 0.93, 0.2
_FIT_ROWS, _FIT_ROWS_A_COORDINATE, _MOST_FIT_ROWS = 700, 40, 2400
# Standard deviations of the log weights:
_GOOD_FIT = (0.45, 0.2)  # needs no new fit, at a window before the last and at the last
_CHEAP_REENTRY = 1.6
_FEWEST_TOURS = 0.04  # a draw, or else temper
_LEVEL_DRAWS, _LEVEL_BURN, _TRIAL_DRAWS = 160, 8, 240
_WORK_A_REPORT, _WORK_FOR_A_THREAD = 2e8, 4e5


@dataclass
class _Walker:
    """A pilot chain, with the map of the mode that it is in."""

    position: Array
    rng: np.random.Generator
    map: Mixture
    step_size: float = 0.25
    reentry: dict[str, Any] = field(default_factory=dict)  # arguments of make_settings
    history: list[Stretch] = field(default_factory=list)


@dataclass(frozen=True)
class Tuning:
    """``work`` is the expected cost of a draw."""

    density: FittedDensity
    ladder: Ladder
    step_size: Array
    nuts_share: float
    careful_share: float
    work: float


@dataclass
class WarmUp:
    """``each`` is a parallel ``map``. ``report(n)`` is told of every n iterations."""

    target: Target
    variables: Sequence[Array]
    target_accept: float
    max_depth: int
    rng: np.random.Generator
    each: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
    report: Callable[[int], None]
    careful_share: float = 0.0

    def run(self, starts: Sequence[Array], tune: int) -> tuple[Tuning, list[Stretch]]:
        """What tuning decided, and each pilot's draws."""
        generators = self.rng.spawn(len(starts))
        walkers = [_Walker(x, rng, component(x)) for x, rng in zip(starts, generators, strict=True)]
        self._approach(walkers)
        left = tune - sum(length for length, _ in _APPROACH)
        done, modes, log_shares = 0, [walkers], np.zeros(1)
        for share, depth in _WINDOWS:
            length = max(8, round(share * left) - done)
            self._walk(walkers, length, depth)
            done += length
            if share > _SETTLED:
                self._heed_divergences(walkers)
            weights = np.concatenate([w.history[-1].column("log_weight") for w in walkers])
            good = _GOOD_FIT[share == _WINDOWS[-1][0]]
            if weights.std() > good or len(modes) > 1 or share == _WINDOWS[0][0]:
                modes, log_shares = self._refit(walkers, 20 + round(0.65 * done), share)
            else:
                for walker in walkers:
                    walker.reentry = _pilot_reentry(weights)
        self._walk(walkers, left - done, self.max_depth, for_fit=False)
        return self._conclude(modes, log_shares), [join(w.history) for w in walkers]

    def _approach(self, walkers: list[_Walker]) -> None:
        """Each pilot heads for the posterior alone, with a diagonal map."""
        for length, depth in _APPROACH:
            self._walk(walkers, length, depth)
            for walker in walkers:
                x, g, _ = walker.history[-1].rows(slice(length // 3, None))
                scale = matched_spread(x - x.mean(axis=0), g - g.mean(axis=0), walker.map.scale[0])
                walker.step_size *= np.min(walker.map.scale[0] / scale)
                walker.step_size = min(1.0, max(walker.step_size, 0.25 * (x != x[0]).any()))
                walker.map = component(walker.position, scale=scale)

    def _walk(self, walkers: list[_Walker], length: int, depth: int, for_fit: bool = True) -> None:
        last = walkers[0].history[-1].column("n_evaluations").mean() if walkers[0].history else 8
        work = last * leapfrog_work(self.target, walkers[0].map)
        # Long windows are cut up, so that the progress bar moves and Ctrl-C is heard.
        piece = max(50, int(_WORK_A_REPORT / work))

        def walk(walker: _Walker) -> None:
            settings = make_settings(
                walker.step_size,
                min(depth, self.max_depth),
                target_accept=self.target_accept,
                **walker.reentry,
            )
            free = for_fit and not walker.reentry  # NUTS has the gradients already
            parts = []
            for start in range(0, length, piece):
                count, at = min(piece, length - start), walker.position
                parts.append(
                    advance(
                        self.target, walker.map, settings, at, count, walker.rng, gradients=free
                    )
                )
                walker.position = parts[-1].positions[-1]
                self.report(count)
            walker.history.append(join(parts))
            walker.step_size = _geometric_mean(
                walker.history[-1].column("step_size")[length // 2 :]
            )

        list((self.each if work * length > _WORK_FOR_A_THREAD else map)(walk, walkers))

    def _heed_divergences(self, walkers: list[_Walker]) -> None:
        """Take smaller steps from now on if the last window diverged."""
        diverged = np.mean([w.history[-1].column("diverging").mean() for w in walkers])
        if diverged > _TOLERATED_DIVERGENCES:
            stricter = min(1 - (1 - self.target_accept) / 2.5, _STRICTEST_ACCEPT)
            self.target_accept = max(self.target_accept, stricter)
            self.careful_share = _CAREFUL_SHARE

    def _recent(self, walker: _Walker, draws: int, stride: int) -> Pilot:
        whole = join(walker.history[-3:])
        tail = whole.rows(slice(-draws, None, stride))
        recorded = len(whole.gradients) == len(whole.positions)
        gradients = (
            tail.gradients if recorded else self.target.logp_and_grad_batch(tail.positions)[1]
        )
        return Pilot(tail.positions, tail.column("lp"), gradients)

    def _refit(
        self, walkers: list[_Walker], recent: int, share: float
    ) -> tuple[list[list[_Walker]], Array]:
        """Give each mode's pilots a map fitted to their last ``recent`` draws."""
        size = len(walkers[0].position)
        rows = min(_FIT_ROWS + _FIT_ROWS_A_COORDINATE * size, _MOST_FIT_ROWS)
        stride = -(-recent * len(walkers) // rows)
        pilots = list(self.each(lambda walker: self._recent(walker, recent, stride), walkers))
        groups = group_by_mode([pilot.draws for pilot in pilots])
        pools = [pool([pilots[i] for i in group]) for group in groups]
        rank = affordable_rank(self.target, size)
        densities = [_density(fit_component(p, self.variables, rank, self.rng)) for p in pools]
        modes = [[walkers[i] for i in group] for group in groups]

        if len(modes) == 1:  # a new fit is not always a better one
            rivals = [densities[0], _density(walkers[0].map)]
            densities = [min(rivals, key=lambda rival: held_out_weights(rival, pools[0]).mean())]

        keep, log_shares = list(range(len(modes))), np.zeros(len(modes))
        if len(modes) > 1 and share > _SETTLED:
            pairs = zip(densities, pools, strict=True)
            masses = np.array([log_mass(d, p, self.target.logp_batch, self.rng) for d, p in pairs])
            keep, log_shares = choose_shares(masses)
            heaviest = modes[masses.argmax()]
            for stray in [w for i, mode in enumerate(modes) if i not in keep for w in mode]:
                stray.position, stray.step_size = heaviest[0].position, heaviest[0].step_size
                heaviest.append(stray)

        for i in keep:
            weights = held_out_weights(densities[i], pools[i])
            reentry = _pilot_reentry(weights) if share > _WINDOWS[0][0] else {}
            step_size = max(_geometric_mean([w.step_size for w in modes[i]]), 0.5 * size**-0.25)
            for walker in modes[i]:
                walker.map, walker.reentry = densities[i].mixture, reentry
                walker.step_size = step_size
        return [modes[i] for i in keep], log_shares

    def _conclude(self, modes: list[list[_Walker]], log_shares: Array) -> Tuning:
        """Choose the kernel from the last window, which no fit has seen."""
        density = _density(combine([mode[0].map for mode in modes], log_shares))
        step_size = np.array([_geometric_mean([w.step_size for w in mode]) for mode in modes])
        walkers = [walker for mode in modes for walker in mode]
        last = join([walker.history[-1] for walker in walkers])
        weights = last.column("lp") - density.logpdf(last.positions)
        steps = last.column("n_steps").sum() / max(1, np.count_nonzero(last.column("n_steps")))
        # NUTS does not move between modes.
        refresh = _refresh([w.history[-1] for w in walkers]) * (1 if len(modes) == 1 else 0.2)
        spent = np.concatenate([s.column("n_evaluations") for s in walkers[0].history]).mean()
        plan = make_plan(self.target, density, weights, steps, refresh, spent, self.rng)
        if plan.rate >= _FEWEST_TOURS:
            atom = Ladder(np.array([0.0, 1.0]), np.array([plan.log_k]))
            return Tuning(density, atom, step_size, plan.nuts_share, self.careful_share, plan.work)
        return self._temper(walkers, density, step_size, weights)

    def _temper(
        self, walkers: list[_Walker], density: FittedDensity, step_size: Array, at_top: Array
    ) -> Tuning:
        def walk(positions: list[Array], draws: int, **ladder: Any) -> list[Stretch]:
            def one(i: int) -> Stretch:
                self.report(0)
                settings = make_settings(step_size, self.max_depth, **ladder)
                rng = walkers[i].rng
                return advance(self.target, density.mixture, settings, positions[i], draws, rng)

            made = list(self.each(one, range(len(walkers))))
            positions[:] = [stretch.positions[-1] for stretch in made]
            return made

        descending = [walker.position for walker in walkers]

        def weights_at(beta: float) -> Array:
            if beta == 0:
                draws = density.sample(self.rng, _LEVEL_DRAWS)
                return self.target.logp_batch(draws) - density.logpdf(draws)
            made = walk(descending, _LEVEL_BURN + -(-_LEVEL_DRAWS // len(walkers)), betas=(beta,))
            return np.concatenate([stretch.column("log_weight")[_LEVEL_BURN:] for stretch in made])

        ladder = build_ladder(at_top, weights_at)
        if not np.isfinite(ladder.log_odds).all():
            raise RuntimeError(
                "No draw from the re-entry density has a finite log density. Give hard constraints "
                "as transforms of the variables, not as Potentials."
            )
        positions = [walker.position for walker in walkers]
        rounds = -(-_TRIAL_DRAWS // (10 * len(walkers)))
        trial = join([s for _ in range(rounds) for s in walk(positions, 10, **ladder._asdict())])
        ladder, factor = pace(ladder, trial)
        evaluations = trial.column("n_steps").mean() + factor * trial.column("n_evaluations").mean()
        work = evaluations * leapfrog_work(self.target, density.mixture)
        return Tuning(density, ladder, step_size, 1.0, self.careful_share, work)


def _pilot_reentry(weights: Array) -> dict[str, Any]:
    """Cheap re-entries for a pilot. The worse the fit, the more is left to NUTS."""
    if not weights.std() < _CHEAP_REENTRY:
        return {}
    return {"betas": (0, 1), "log_odds": weights.mean(), "nuts_share": 0.1 + 0.5 * weights.std()}


def _density(mixture: Mixture) -> FittedDensity:
    return FittedDensity(mixture, np.zeros(mixture.origin.shape[1], bool))


def _geometric_mean(values: Any) -> float:
    return math.exp(np.log(values).mean())


def _refresh(stretches: list[Stretch]) -> float:
    """One minus the correlation across a NUTS move, in the coordinate that moves least."""
    jumps, count = 0.0, 0
    for stretch in stretches:
        alone = ((stretch.column("n_steps") > 0) & (stretch.column("regeneration") == 0))[1:]
        x = stretch.positions
        jumps = jumps + (np.diff(x, axis=0)[alone] ** 2).sum(axis=0) / (2 * x.var(axis=0) + 1e-300)
        count += alone.sum()
    return float(np.clip(np.min(jumps) / count, 0.05, 0.8)) if count > 50 else 0.5
