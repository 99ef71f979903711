"""The compiled loop stays exact under maps and ladders that fit the target badly."""

import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_regen._engine.choose_move import StaticMoves, best_move
from pymc_regen._engine.ladder import build_ladder
from pymc_regen._engine.run import EngineDraws, advance
from pymc_regen._engine.settings import EngineSettings
from pymc_regen._engine.state import BLANK_INFO
from pymc_regen._engine.warm_up import WarmUp
from pymc_regen._kernels.compiled.integrators import MICROCANONICAL, SPLIT
from pymc_regen._kernels.compiled.target import SIGNATURE, Addresses, CompiledTarget
from pymc_regen._stored import typed
from pymc_regen._trace.write import named_stats
from pymc_regen._transport.fit import Fit
from pymc_regen._transport.fitted import FittedDensity
from pymc_regen._transport.layers.bend import Bend
from pymc_regen._transport.layers.shear import Shear
from pymc_regen._transport.layers.whitening import Whitening
from pymc_regen._transport.transport import combine, component
from pymc_regen._types import Block
from tests.harness import check_run

SHAPE = 0.5


def log_gammas(size):
    """Independent logarithms of Gamma(1/2) variables, which are strongly skewed."""

    @numba.cfunc(SIGNATURE)
    def both(x, gradient, data):
        total = 0.0
        for j in range(data[0]):
            total += SHAPE * x[j] - np.exp(x[j])
            if data[1]:
                gradient[j] = SHAPE - np.exp(x[j])
        return total

    @numba.cfunc(SIGNATURE)
    def alone(x, gradient, data):
        total = 0.0
        for j in range(data[0]):
            total += SHAPE * x[j] - np.exp(x[j])
        return total

    data = np.array([size, 1])
    return CompiledTarget(
        Addresses(alone.address, both.address, data.ctypes.data), 1e3, (alone, both, data)
    )


EXACT = {
    "first": (lambda x: x[:, 0], special.digamma(SHAPE)),
    "mean": (lambda x: x.mean(axis=1), special.digamma(SHAPE)),
    "last, unlogged": (lambda x: np.exp(x[:, -1]), SHAPE),
    "product": (lambda x: x[:, 0] * x[:, 1], special.digamma(SHAPE) ** 2),
    "tail": (lambda x: x[:, 1] < stats.loggamma(SHAPE).ppf(0.05), 0.05),
}


@pytest.fixture(scope="module")
def target():
    return log_gammas(3)


def curved(origin, dof):
    return component(
        np.full(3, origin),
        Whitening.of(np.zeros(3), [2.0, 2.5, 1.5], [[0.6, 0.8, 0]], [1.3]),
        Bend.of(np.array([0]), np.array([[0.2, 2.0, 1.3]])),
        Shear.of(np.array([[2, 0, 1]]), np.array([[0.5, 0.6, 0.1, 0.1, 0.05, 0, 0.1, 0, 0]])),
        dof=dof,
    )


def make_settings(step_size, max_depth, betas=(1,), log_odds=(), **shares):
    return typed(
        EngineSettings(betas, log_odds, np.atleast_1d(step_size), max_depth=max_depth, **shares)
    )


ONE = curved(-2.0, 6.0)
OVERLAPPING = combine([curved(-3.0, np.inf), curved(-0.5, 5.0)], np.log([0.3, 0.7]))
ATOM = {"betas": (0, 1), "log_odds": (1.0,)}
LADDER = {"betas": (0, 0.2, 0.6, 1), "log_odds": (-0.4, 0.9, 0.2)}


@pytest.mark.parametrize(
    ("maps", "options"),
    [
        (ONE, ATOM | {"moves_per_draw": 0.3}),
        (ONE, {"betas": (0, 1), "log_odds": (-1.5,), "careful_share": 0.2}),
        (OVERLAPPING, {"betas": (0, 1), "log_odds": (-1.0,)}),
        (ONE, LADDER),
        (OVERLAPPING, LADDER | {"moves_per_draw": 0.5}),
    ],
    ids=["mostly re-entries", "mostly NUTS", "two components", "tempered", "tempered mixture"],
)
def test_law_and_tours(target, maps, options):
    settings = make_settings(np.full(len(maps.dof), 0.3), 6, **options)
    made = advance(target, maps, settings, None, 60_000, np.random.default_rng(0))
    assert made.stats["regeneration"][0]
    check_run(made.positions, made.stats["regeneration"] > 0, EXACT)


@pytest.mark.parametrize("options", [{"betas": (0, 1), "log_odds": (-1.5,)}, LADDER])
def test_steps_far_too_long_are_halved_and_keep_the_law(target, options):
    settings = make_settings(2.5, 4, tolerance=0.7, **options)
    made = advance(target, ONE, settings, None, 60_000, np.random.default_rng(0))
    check_run(made.positions, made.stats["regeneration"] > 0, EXACT)
    plain = settings._replace(tolerance=np.inf)
    diverging = advance(target, ONE, plain, None, 2000, np.random.default_rng(0)).stats["diverging"]
    assert made.stats["diverging"].mean() < diverging.mean() / 20


def test_several_moves_a_draw_keep_the_law_and_are_all_counted(target):
    def run(moves, draws):
        settings = make_settings(0.3, 6, (0, 1), (-1.5,), moves_per_draw=moves)
        return advance(target, ONE, settings, None, draws, np.random.default_rng(0))

    three, one = run(3.0, 30_000), run(1.0, 5000)
    check_run(three.positions, three.stats["regeneration"] > 0, EXACT)
    assert three.stats["n_steps"].mean() == pytest.approx(3 * one.stats["n_steps"].mean(), rel=0.1)


def static(integrator, step_size, length=2.0, share=1.0):
    return StaticMoves(*map(np.atleast_1d, (share, integrator, length, step_size)))


@pytest.mark.parametrize("integrator", [SPLIT, MICROCANONICAL], ids=["split", "microcanonical"])
@pytest.mark.parametrize(
    ("step_size", "options"),
    [(0.5, {}), (1.5, {"tolerance": 0.3}), (0.5, {"careful_share": 0.3, "moves_per_draw": 2})],
    ids=["plain", "halved", "several"],
)
def test_static_moves_are_exact_and_regenerate(target, integrator, step_size, options):
    moves = static(integrator, step_size).as_settings()
    settings = make_settings(0.3, 6, (0, 1), (-1.5,), **moves, **options)
    made = advance(target, ONE, settings, None, 60_000, np.random.default_rng(0))
    check_run(made.positions, made.stats["regeneration"] > 0, EXACT)
    assert (made.stats["static_move"][1:] == 0).all()
    assert (made.stats["halving"].mean() > 1) == ("tolerance" in options)
    # Re-entries alone would pass too, so the trajectories must do much of the moving.
    assert 0.3 < (made.stats["index_in_trajectory"] > 0).mean() < 0.99


@pytest.mark.parametrize("integrator", [SPLIT, MICROCANONICAL], ids=["split", "microcanonical"])
def test_tempering_by_static_moves_is_exact_and_cheaper(target, integrator):
    def run(draws, **moves):
        settings = make_settings(0.3, 6, **LADDER, tolerance=1.0, moves_per_draw=2, **moves)
        return advance(target, ONE, settings, None, draws, np.random.default_rng(0))

    made = run(60_000, **static(integrator, 0.5, share=0.9).as_settings())
    check_run(made.positions, made.stats["regeneration"] > 0, EXACT)
    assert made.stats["n_evaluations"].mean() < 0.75 * run(5000).stats["n_evaluations"].mean()


@pytest.mark.parametrize("integrator", [SPLIT, MICROCANONICAL], ids=["split", "microcanonical"])
def test_static_moves_report_divergences_and_stay_put(target, integrator):
    settings = make_settings(0.3, 6, **static(integrator, 30.0, length=300.0).as_settings())
    wide = component(np.zeros(3), Whitening.diagonal(np.full(3, 100.0)))
    made = advance(target, wide, settings, np.zeros(3), 200, np.random.default_rng(0))
    assert made.stats["diverging"].mean() > 0.5
    stayed = (np.diff(made.positions, axis=0) == 0).all(axis=1)
    assert stayed[made.stats["diverging"][1:]].all()


@pytest.mark.parametrize(
    ("lengths", "best"),
    [((0.1, np.pi / 2), 1), ((np.pi / 2, 0.1), 0), ((0.05, 0.1), None)],
    ids=["the second", "the first", "NUTS"],
)
def test_the_most_efficient_move_is_chosen(lengths, best):
    size, rng = 20, np.random.default_rng(0)
    target = log_gammas(size)
    scale = np.full(size, np.sqrt(special.polygamma(1, SHAPE)))
    maps = component(np.full(size, special.digamma(SHAPE)), Whitening.diagonal(scale))
    moves = static([SPLIT, SPLIT], [0.2, 0.2], lengths, [1 / 3, 1 / 3])
    settings = make_settings(0.2, 8, **moves.as_settings())
    pilots = [advance(target, maps, settings, maps.origin[0], 1000, rng) for _ in range(4)]
    chosen = best_move(moves, pilots)
    assert chosen.static_length.tolist() == ([] if best is None else [lengths[best]])


def test_a_move_that_only_flips_signs_is_not_chosen():
    """It has perfect means, but never changes a square."""
    rng, size = np.random.default_rng(0), 4
    stats = BLANK_INFO.repeat(3000)
    stats["static_move"], stats["n_steps"] = rng.integers(-1, 1, len(stats)), 1
    stats["n_evaluations"] = np.where(stats["static_move"] == 0, 2, 8)

    def chosen(move):
        x = rng.normal(size=(len(stats), size))
        for i in np.flatnonzero(stats["static_move"][1:] == 0):
            x[i + 1] = move(x[i])
        return len(best_move(static(SPLIT, 1.0), [EngineDraws(x, x[:0], stats)]).static_share)

    assert chosen(lambda x: rng.normal(size=size))
    assert not chosen(lambda x: -x)


@pytest.mark.slow
def test_warm_up_takes_a_static_move_where_the_fit_is_rough_and_stays_exact():
    size, rng = 60, np.random.default_rng(0)
    target = log_gammas(size)
    warm_up = WarmUp(target, [slice(size)], 0.8, 10, rng, map, lambda n: None)
    tuning, _ = warm_up.run([np.zeros(size)] * 4, 1000)
    made = advance(target, tuning.density.maps, tuning.settings, None, 30_000, rng)
    moved = made.stats[made.stats["n_steps"] > 0]
    assert 0.8 < (moved["static_move"] == 0).mean() < 0.95
    check_run(made.positions, made.stats["regeneration"] > 0, EXACT)


def test_a_ladder_that_stops_short_of_the_target_is_caught(target):
    settings = make_settings(0.3, 6, betas=(0, 0.7), log_odds=(0.5,))
    made = advance(target, ONE, settings, None, 60_000, np.random.default_rng(0))
    with pytest.raises(AssertionError, match="wrong stationary law"):
        check_run(made.positions, made.stats["regeneration"] > 0, EXACT)


def test_a_run_stops_short_of_the_next_tour(target):
    settings = make_settings(0.3, 6, **ATOM)
    whole = advance(target, ONE, settings, None, 200, np.random.default_rng(1))
    seven = advance(target, ONE, settings, None, 200, np.random.default_rng(1), tours=7)
    eighth = np.flatnonzero(whole.stats["regeneration"])[7]
    np.testing.assert_array_equal(seven.positions, whole.positions[:eighth])


def test_a_hopeless_reentry_density_is_an_error(target):
    far = component(np.full(3, 50.0))
    with pytest.raises(RuntimeError, match="barely overlap"):
        advance(target, far, make_settings(0.3, 6, **ATOM), None, 1, np.random.default_rng(0))


def test_oversized_steps_are_reported_as_divergences(target):
    made = advance(target, ONE, make_settings(30.0, 6), np.zeros(3), 200, np.random.default_rng(0))
    assert made.stats["diverging"].mean() > 0.5
    diverged = made.stats[made.stats["diverging"]]
    assert (diverged["max_energy_error"] >= 1000).all()
    assert not diverged["reached_max_treedepth"].any()


def test_the_statistics_are_those_of_pymcs_nuts_with_their_meanings(target):
    made = advance(target, ONE, make_settings(0.3, 3), np.zeros(3), 2000, np.random.default_rng(0))
    stats = named_stats(made.as_block())
    theirs = {name: [0] for name in pm.NUTS.stats_dtypes_shapes if not name.startswith(("p", "w"))}
    assert set(stats) == {"n_evaluations", *named_stats(Block(None, None, theirs))}
    depth, steps, reached = stats["tree_depth"], stats["n_steps"], stats["reached_max_treedepth"]
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()
    assert (steps[reached] == 7).all()
    assert 0 < reached.sum() < (steps == 7).sum()  # The others turned at the last doubling.
    index, error = stats["index_in_trajectory"], stats["energy_error"]
    assert (abs(index) <= steps).all()
    np.testing.assert_array_equal(index[1:] == 0, (np.diff(made.positions, axis=0) == 0).all(1))
    assert abs(index.mean()) < 4 * index.std() / np.sqrt(2000)
    assert (abs(error) <= abs(stats["max_energy_error"])).all()
    np.testing.assert_array_equal(error == 0, index == 0)


def test_the_ladder_has_even_rungs_and_finds_the_normaliser():
    # With log weights N(β s², s²) at level β, the log normaliser of the top is s² / 2.
    rng, sd = np.random.default_rng(0), 12.0

    def weights_at(beta):
        return rng.normal(beta * sd**2, sd, 4000)

    ladder = build_ladder(weights_at(1), weights_at)
    assert ladder.betas[0] == 0
    assert 0.5 < np.diff(ladder.betas).min() * sd <= np.diff(ladder.betas).max() * sd < 1.5
    assert ladder.log_odds.sum() == pytest.approx(sd**2 / 2, abs=0.25)


@pytest.mark.slow
def test_warm_up_turns_to_tempering_where_nothing_overlaps():
    size, rng = 1500, np.random.default_rng(0)
    target = log_gammas(size)
    warm_up = WarmUp(target, [slice(size)], 0.8, 10, rng, map, lambda n: None)
    tuning, _ = warm_up.run([np.zeros(size)] * 2, 200)
    assert len(tuning.settings.betas) > 2
    made = advance(target, tuning.density.maps, tuning.settings, None, 150, rng)
    assert made.stats["regeneration"].sum() > 1
    means = made.positions.mean(axis=0)  # independent, so they give their own standard error
    assert abs(means.mean() - special.digamma(SHAPE)) < 4 * means.std() / np.sqrt(size)


def test_a_pilot_does_not_reenter_from_a_density_that_is_nowhere_near_it(target):
    warm_up = WarmUp(target, [slice(3)], 0.8, 10, np.random.default_rng(0), map, lambda n: None)
    stuck = np.full((6, 3), -1.0)

    def leads_back(maps):
        density = FittedDensity(maps, np.zeros(3, bool))
        return warm_up._leads_back(Fit(density, target.logp_batch(stuck) - density.logpdf(stuck)))

    assert leads_back(ONE)
    assert not leads_back(component(np.full(3, -9.0)))
