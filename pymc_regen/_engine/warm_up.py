"""Warm the engine up: pilots run side by side, and pool what they learn after each window."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_regen._engine.choose_move import (
    StaticMoves,
    best_move,
    candidates,
    decorrelation,
    mean_step_size,
)
from pymc_regen._engine.costs import affordable_rank, costs_of, leapfrog_work
from pymc_regen._engine.descent import off_the_cliff
from pymc_regen._engine.ladder import Ladder, atom_ladder, one_level, tune_ladder
from pymc_regen._engine.mode_search import nearby_peak
from pymc_regen._engine.moves.hamiltonian import NUTS
from pymc_regen._engine.run import EngineDraws, advance, join
from pymc_regen._engine.settings import EngineSettings
from pymc_regen._kernels.atom_plan import make_plan
from pymc_regen._kernels.compiled.target import CompiledTarget
from pymc_regen._transport.categorical import Histograms, fit_histograms
from pymc_regen._transport.density import trial_weights
from pymc_regen._transport.fit import Fit, fit_modes, mixture_of, weigh_modes
from pymc_regen._transport.fit_whitening import matched_spread
from pymc_regen._transport.fitted import FittedDensity
from pymc_regen._transport.layers.whitening import Whitening
from pymc_regen._transport.transport import TransportMixture, component
from pymc_regen._types import Array, Pilot

SHORTEST_WARM_UP = 150
#: The first iterations and their greatest tree depths, which are low as the pilots are far off.
_APPROACH = ((8, 3), (10, 4), (16, 4), (26, 5))
#: Each window's end, as a share of the remaining iterations, and its greatest tree depth.
_WINDOWS = ((0.04, 6), (0.11, 7), (0.24, 8), (0.45, 30), (0.8, 30))
#: After these windows, a warm-up that may stop early searches for other modes.
_MODE_SEARCHES = (0.04, 0.24, 0.45)
#: In these windows, static HMC moves compete with NUTS.
_MOVE_TRIALS = (0.24, 0.45)
#: From this share on, divergences count and negligible modes are given up.
_SETTLED = 0.2
_TOLERATED_DIVERGENCES, _STRICTEST_ACCEPT, _CAREFUL_SHARE = 0.002, 0.93, 0.2
#: The extra evaluations of a step halved twice, and the share of draws that may have so many.
_HALVED_TWICE, _TOLERATED_HALVING = 9, 0.05
_ACCEPT_IF_HALVING = 0.9
_FIT_ROWS, _FIT_ROWS_A_COORDINATE, _MOST_FIT_ROWS = 700, 40, 2400
# A fit is judged by the standard deviation of its log weights, here called their spread.
_FINAL_FIT = 0.2  # No new fit is needed at all.
_GOOD_FIT = 0.45  # No new fit is needed after this window.
_CHEAP_REENTRY = 0.6  # Pilots mix by re-entry, and the choice of a Hamiltonian move hardly matters.
_WORST_FIT_TO_STOP = 2.0
#: After a fit that gains no more than this, a last window of this length tests it.
_SMALL_GAIN, _LAST_WINDOW = 0.25, 100
#: Tours for each draw: the fewest to plan for, and the fewest below which the chain tempers.
_LEAST_RATE, _FEWEST_TOURS = 0.1, 0.04
#: None of these is 0, since trajectories find the mass that φ misses.
_MOVES_PER_DRAW = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
#: Excursions cost several moves a draw, so a second move adds little to the cost.
_MOVES_IF_TEMPERING = 2.0
_TRIAL_DRAWS = 256
_ENERGY_TOLERANCE = 1.0
#: The draws that probe a new fit, and how far the best one's log weight may lie below the pilots'.
_PROBES, _FARTHEST_PROBE = 16, 5.0
_WORK_A_REPORT, _WORK_FOR_A_THREAD = 2e8, 4e5


@dataclass
class _PilotChain:
    """A pilot chain, with the map of the mode that it is in."""

    position: Array
    rng: np.random.Generator
    map: TransportMixture
    histograms: Histograms | None
    step_size: float = 0.25
    ladder: Ladder = field(default_factory=one_level)
    moves_per_draw: float = 1.0
    history: list[EngineDraws] = field(default_factory=list)

    @property
    def reenters(self) -> bool:
        return len(self.ladder.betas) > 1

    def plan_reentry(self, log_weights: Array | None) -> None:
        """Re-enter if that is cheap. The worse the fit, the more is left to trajectories."""
        self.ladder, self.moves_per_draw = one_level(), 1.0
        if log_weights is not None and (spread := log_weights.std()) < _CHEAP_REENTRY:
            self.ladder, self.moves_per_draw = atom_ladder(log_weights.mean()), 0.1 + 0.5 * spread


class Tuning(NamedTuple):
    """The result of warm-up: a re-entry density, and the settings of the moves."""

    density: FittedDensity
    settings: EngineSettings


@dataclass
class WarmUp:
    """One warm-up of the engine.

    ``blocks`` are the slices of the variables, ``each`` is a parallel ``map``, and ``report`` is
    told the number of iterations as they are done.
    """

    target: CompiledTarget
    blocks: Sequence[slice]
    target_accept: float
    max_depth: int
    rng: np.random.Generator
    each: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
    report: Callable[[int], None]
    careful_share: float = 0.0
    _size: int = field(init=False)  # The number of continuous coordinates.
    _static: StaticMoves = field(default_factory=StaticMoves, init=False)

    def run(
        self, starts: Sequence[Array], tune: int, may_stop: bool = False
    ) -> tuple[Tuning, list[EngineDraws]]:
        """Run a pilot from each start. Returns the tuning, and each pilot's draws.

        With ``may_stop`` they end once the fit is good or gains no more, unless there is a sign of
        trouble: a divergence, several modes, or a peak nearby, to which a pilot is then sent.
        """
        generators = self.rng.spawn(len(starts))
        self._size = size = len(starts[0]) - self.target.ranges.shape[1]
        starts = [off_the_cliff(self.target, start) for start in starts]
        chains = [
            _PilotChain(x, rng, component(x[:size]), _spanning(x[None, size:]))
            for x, rng in zip(starts, generators, strict=True)
        ]
        self._approach(chains)
        left = tune - sum(length for length, _ in _APPROACH)
        done, modes, seen_peak = 0, [chains], False
        for share, depth in _WINDOWS:
            length = max(8, round(share * left) - done)
            one_mode = len(modes) == 1
            self._window(chains, length, depth, one_mode, trial=share in _MOVE_TRIALS)
            done += length
            calm = share > _SETTLED and not self._heed_divergences(chains)
            weights = np.concatenate([chain.history[-1].stats["log_weight"] for chain in chains])
            spread = weights.std() if np.isfinite(weights).all() and one_mode else math.inf
            searches = may_stop and share in _MODE_SEARCHES and one_mode
            peak = self._nearby_peak(chains) if searches else None
            seen_peak |= peak is not None
            could_stop = may_stop and not seen_peak and calm and spread <= _WORST_FIT_TO_STOP
            if could_stop and spread <= _FINAL_FIT:
                left = done
                break
            good = _FINAL_FIT if could_stop or share == _WINDOWS[-1][0] else _GOOD_FIT
            if spread > good or share == _WINDOWS[0][0]:
                modes, density, gain = self._refit(chains, 20 + round(0.65 * done), share)
                if could_stop and gain <= _SMALL_GAIN:
                    left = min(left, done + _LAST_WINDOW)
                    break
            else:
                for chain in chains:
                    chain.plan_reentry(weights)
            if peak is not None and len(chains) > 1 and len(modes) == 1:
                chains[0].position = peak
                chains[0].plan_reentry(None)
        if left > done:
            self._window(chains, left - done, self.max_depth, len(modes) == 1, for_fit=False)
        return self._conclude(modes, density), [join(chain.history) for chain in chains]

    def _approach(self, chains: list[_PilotChain]) -> None:
        """Let each pilot head for the posterior alone, with a diagonal map."""
        for length, depth in _APPROACH:
            self._advance(chains, length, depth)
            for chain in chains:
                x, g, _ = chain.history[-1].rows(slice(length // 3, None))
                x, chain.histograms = x[:, : self._size], _spanning(x[:, self._size :])
                if not self._size:
                    continue
                [before] = chain.map.layers.whitening.scale
                scale = matched_spread(x - x.mean(axis=0), g - g.mean(axis=0), before)
                least_step = 0.25 if (x != x[0]).any() else 0.0
                chain.step_size = min(
                    1.0, max(chain.step_size * np.min(before / scale), least_step)
                )
                chain.map = component(chain.position[: self._size], Whitening.diagonal(scale))

    def _window(
        self,
        chains: list[_PilotChain],
        length: int,
        depth: int,
        one_mode: bool,
        *,
        trial: bool = False,
        for_fit: bool = True,
    ) -> None:
        """Run one window. In a ``trial``, try the static moves and keep any that beats NUTS."""
        # After divergences, and with several modes, NUTS is the safer move.
        safe = one_mode and not self.careful_share and self._size > 0
        trial = trial and safe and not any(chain.reenters for chain in chains)
        if trial:
            step_size = _geometric_mean([chain.step_size for chain in chains])
            self._static = candidates(self._size, step_size, _last_window(chains).stats)
        elif not safe:
            self._static = StaticMoves()
        self._advance(chains, length, depth, for_fit)
        latest = [chain.history[-1] for chain in chains]
        late = join([draws.rows(slice(length // 2, None)) for draws in latest])
        self._static = self._static.adapted(late.stats)
        if trial:
            self._static = best_move(self._static, latest)

    def _advance(
        self, chains: list[_PilotChain], length: int, depth: int, for_fit: bool = True
    ) -> None:
        """Add ``length`` draws to each pilot's history, and adapt its step size."""
        last = chains[0].history[-1].stats["n_evaluations"].mean() if chains[0].history else 8
        work = last * leapfrog_work(self.target, chains[0].map)
        # Long windows are cut up, so that the progress bar moves and Ctrl-C is heard.
        piece = max(50, int(_WORK_A_REPORT / work))
        halves_steps = depth > _APPROACH[-1][1] or not for_fit

        def advance_one(chain: _PilotChain) -> None:
            settings = EngineSettings(
                *chain.ladder,
                np.array([chain.step_size]),
                chain.moves_per_draw,
                max_depth=min(depth, self.max_depth),
                tolerance=_ENERGY_TOLERANCE if halves_steps else math.inf,
                target_accept=self.target_accept,
                **self._static.as_settings(),
            )
            # Without re-entries, every draw's gradient is known at no cost.
            gradients = for_fit and not chain.reenters
            go = partial(advance, self.target, chain.map, settings, histograms=chain.histograms)
            parts = []
            for start in range(0, length, piece):
                count = min(piece, length - start)
                parts.append(go(chain.position, count, chain.rng, gradients=gradients))
                chain.position = parts[-1].positions[-1]
                self.report(count)
            chain.history.append(join(parts))
            late = chain.history[-1].stats[length // 2 :]
            chain.step_size = mean_step_size(late, NUTS, chain.step_size)

        list((self.each if work * length > _WORK_FOR_A_THREAD else map)(advance_one, chains))

    def _nearby_peak(self, chains: list[_PilotChain]) -> Array | None:
        draws = np.concatenate([chain.history[-1].positions for chain in chains])
        return nearby_peak(self.target.logp_batch, draws, self._size)

    def _heed_divergences(self, chains: list[_PilotChain]) -> bool:
        """Take smaller steps from now on if the last window diverged. Says whether it did.

        Steps that are often halved call for that too, as a chain is held long where they are.
        """
        stats = _last_window(chains).stats
        diverged = stats["diverging"].mean()
        if np.mean(stats["halving"] >= _HALVED_TWICE) > _TOLERATED_HALVING:
            self.target_accept = max(self.target_accept, _ACCEPT_IF_HALVING)
        if diverged > _TOLERATED_DIVERGENCES:
            stricter = min(1 - (1 - self.target_accept) / 2.5, _STRICTEST_ACCEPT)
            self.target_accept = max(self.target_accept, stricter)
            self.careful_share = _CAREFUL_SHARE
        return bool(diverged)

    def _recent(self, chain: _PilotChain, draws: int, stride: int) -> Pilot:
        """A pilot's last ``draws`` draws, thinned by ``stride``, with their gradients."""
        whole = join(chain.history[-3:])
        tail = whole.rows(slice(-draws, None, stride))
        recorded = len(whole.gradients) == len(whole.positions)
        gradients = (
            tail.gradients if recorded else self.target.logp_and_grad_batch(tail.positions)[1]
        )
        gradients = np.pad(gradients, [(0, 0), (0, self.target.ranges.shape[1])])
        return Pilot(tail.positions, tail.stats["lp"], gradients)

    def _refit(
        self, chains: list[_PilotChain], recent: int, share: float
    ) -> tuple[list[list[_PilotChain]], FittedDensity, float]:
        """Give each mode's pilots a map fitted to their last ``recent`` draws, and mix the maps.

        Returns the pilots by mode, the mixture, and its gain over the last one.
        """
        size = max(1, self._size)
        rows = min(_FIT_ROWS + _FIT_ROWS_A_COORDINATE * size, _MOST_FIT_ROWS)
        stride = -(-recent * len(chains) // rows)
        pilots = list(self.each(lambda chain: self._recent(chain, recent, stride), chains))
        rank = affordable_rank(self.target, size)
        discrete = np.arange(len(chains[0].position)) >= self._size
        ranges, incumbent = self.target.ranges, chains[0].map
        modes = fit_modes(
            pilots, discrete, self.blocks, rank, self.rng, incumbent=incumbent, ranges=ranges
        )
        log_shares = np.zeros(len(modes))
        if len(modes) > 1 and share > _SETTLED:
            modes, log_shares = weigh_modes(modes, self.target.logp_batch, self.rng)
        groups = [[chains[i] for i in mode.pilots] for mode in modes]
        heaviest, placed = groups[log_shares.argmax()], {i for mode in modes for i in mode.pilots}
        for stray in (chain for i, chain in enumerate(chains) if i not in placed):
            stray.position, stray.step_size = heaviest[0].position, heaviest[0].step_size
            heaviest.append(stray)

        for group, mode in zip(groups, modes, strict=True):
            step_size = max(
                _geometric_mean([chain.step_size for chain in group]), 0.5 * size**-0.25
            )
            reenters = share > _WINDOWS[0][0] and self._leads_back(mode.fit)
            for chain in group:
                chain.map, chain.step_size = mode.fit.density.maps, step_size
                chain.histograms = mode.fit.density.histograms
                chain.plan_reentry(mode.fit.log_weights if reenters else None)
        whole = mixture_of(modes, log_shares, ranges) if len(modes) > 1 else modes[0].fit
        return groups, whole.density, modes[0].gain

    def _leads_back(self, fit: Fit) -> bool:
        """Whether draws from a fit come near the pilots, so that a re-entry would be accepted.

        Even log weights do not show that, as a few alike draws have them under any density.
        """
        rng = np.random.default_rng(0)
        trials = trial_weights(self.target.logp_batch, fit.density, rng, _PROBES)
        return bool(trials.max() > fit.log_weights.mean() - _FARTHEST_PROBE)

    def _conclude(self, modes: list[list[_PilotChain]], density: FittedDensity) -> Tuning:
        """Choose the kernel from the last window, which no fit has seen."""
        maps = density.maps
        step_size = np.array(
            [_geometric_mean([chain.step_size for chain in mode]) for mode in modes]
        )
        chains = [chain for mode in modes for chain in mode]
        last = _last_window(chains)
        at_top = last.stats["lp"] - density.logpdf(last.positions)
        at_foot = partial(trial_weights, self.target.logp_batch, density, self.rng)
        spent = sum(part.stats["n_evaluations"].sum() for part in chains[0].history)
        refresh = decorrelation([chain.history[-1] for chain in chains])
        if len(modes) > 1:
            refresh *= 0.2  # A trajectory does not move between modes.
        costs = costs_of(self.target, maps, last.stats, spent)
        plan = make_plan(
            at_top,
            at_foot(_TRIAL_DRAWS),
            costs,
            refresh,
            move_shares=_MOVES_PER_DRAW,
            least_rate=_LEAST_RATE,
        )

        def walk(ladder: Ladder, positions: Sequence[Array], draws: int) -> list[EngineDraws]:
            def one(i: int) -> EngineDraws:
                self.report(0)
                settings = EngineSettings(
                    *ladder,
                    step_size,
                    max_depth=self.max_depth,
                    tolerance=_ENERGY_TOLERANCE,
                    **self._static.as_settings(),
                )
                go = partial(advance, self.target, maps, settings, histograms=density.histograms)
                return go(positions[i], draws, chains[i].rng)

            return list(self.each(one, range(len(chains))))

        ladder, moves, work = atom_ladder(plan.log_k), plan.move_share, plan.work
        if not plan.rate >= _FEWEST_TOURS:
            ladder, evaluations = tune_ladder(
                at_top, at_foot, walk, [chain.position for chain in chains]
            )
            moves = _MOVES_IF_TEMPERING
            work = moves * costs.move + evaluations * leapfrog_work(self.target, maps)
        settings = EngineSettings(
            *ladder,
            step_size,
            moves,
            self.careful_share,
            self.max_depth,
            work,
            _ENERGY_TOLERANCE,
            **self._static.as_settings(),
        )
        return Tuning(density, settings)


def _last_window(chains: list[_PilotChain]) -> EngineDraws:
    return join([chain.history[-1] for chain in chains])


def _spanning(values: Array) -> Histograms | None:
    """Histograms of these discrete values, which tell a move before any fit how far to jump."""
    return fit_histograms([values], values.min(0), values.max(0)) if values.size else None


def _geometric_mean(values: ArrayLike) -> float:
    return math.exp(np.log(values).mean())
