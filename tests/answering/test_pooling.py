"""Tours of a target that start from moved draws, and how they are laid beside those draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_regen._importance.runs import Run
from pymc_regen._importance.weighted import WeightedDraws
from pymc_regen._kernels.target_tours import TargetKernel, draw_tour_starts, run_tours
from pymc_regen._trace.read import read
from pymc_regen._transport.between.lines import Line, LineSearchTarget, search_lines
from tests.synthetic import sticky_draws, trace_of

# Some trajectories overflow, and are rejected.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

MEAN, SD, MASS = np.array([1.0, -0.5]), np.array([2.0, 0.7]), 3.0


class Normals:
    """The target is twice as wide as the standard normal q, so its weights have no variance."""

    def __init__(self, whitened):
        self.whitened = whitened

    def logp(self, points):
        return np.log(MASS) + stats.norm.logpdf(points, MEAN, SD).sum(axis=1)

    def log_moved(self, points, half):
        return stats.norm.logpdf(points).sum(axis=1)

    def whiten(self, points, half):
        return np.arcsinh(points)

    def unwhiten(self, u, points, half):
        return np.sinh(u), np.log(np.cosh(u)).sum(axis=1)

    def score(self, points, half):
        stretch = np.hypot(1, points)
        return (MEAN - points) / SD**2 * stretch + points / stretch


def lines_of(target, draws):
    searched = LineSearchTarget(target.logp, None, lambda points, logp: np.zeros(len(points), bool))
    nodes = {0: np.empty(0), 1: np.empty(0)}
    return search_lines(draws, draws[:1], nodes, np.full((2, 2), np.nan), searched)


def check_visits(target, jumps):
    """For each offer, the tours must visit every set as often as the target over k has mass."""
    rng, count, log_k, offers = np.random.default_rng(0), 20_000, np.log(4), 1.5
    draws, half = rng.normal(size=(count, 2)), np.zeros(count, int)
    kernel = TargetKernel(target, lines_of(target, draws) if jumps else [], rng)
    logp = target.logp(draws)
    rows = draw_tour_starts(logp - target.log_moved(draws, half), log_k, offers, rng)
    visits = run_tours(kernel, draws[rows], logp[rows], half[rows], log_k, 5000, 10**7)
    assert not len(visits.left)
    z = (visits.points - MEAN) / SD
    for values, exact in (
        (1 + 0 * z[:, 0], 1),
        (z[:, 0], 0),
        (z[:, 1] ** 2, 1),
        (z[:, 0] > 2, 0.02275),
    ):
        sums = np.bincount(rows[visits.starts], values, count) * np.exp(log_k) / (MASS * offers)
        assert abs(sums.mean() - exact) < 4 * sums.std() / count**0.5 < 0.15


@pytest.mark.parametrize(("whitened", "jumps"), [(2, False), (0, True), (2, True)])
def test_tours_visit_the_target_in_proportion(whitened, jumps):
    check_visits(Normals(whitened), jumps)


def test_a_jump_without_its_proposal_ratio_fails(monkeypatch):
    propose = Line.propose
    monkeypatch.setattr(Line, "propose", lambda *given: (propose(*given)[0], 0.0))
    with pytest.raises(AssertionError):
        check_visits(Normals(0), True)


def test_a_trajectory_without_its_jacobian_fails(monkeypatch):
    monkeypatch.setattr(Normals, "unwhiten", lambda self, u, *_: (np.sinh(u), 0 * u[:, 0]))
    with pytest.raises(AssertionError):
        check_visits(Normals(2), False)


@pytest.mark.parametrize("bound", [31, 34, 37])
def test_a_line_finds_the_very_bound_of_a_discrete_coordinate(bound):
    """Otherwise values that the target rules out would pass for mass that the draws missed."""

    def logp(points):
        return np.where(points[:, 0] >= bound, -points[:, 0] / 15, -np.inf)

    draws = bound - 1.0 + np.random.default_rng(0).geometric(1 / 15, (1000, 1))
    searched = LineSearchTarget(logp, None, lambda points, logp: points[:, 0] < 45)
    ranges = np.array([[0], [np.inf]])
    [line] = search_lines(draws, np.array([[70.0]]), {0: np.empty(0)}, ranges, searched)
    assert line.unvisited(draws) == (0, None)


def test_a_line_does_not_follow_the_one_draw_that_has_a_rare_value():
    draws = np.column_stack([np.zeros(1000), np.random.default_rng(0).normal(size=1000)])
    searched = LineSearchTarget(lambda x: -(x**2).sum(1) / 2, None, lambda x, logp: logp > 0)

    def slope():
        ranges = np.array([[0, np.nan], [1, np.nan]])
        return search_lines(draws, draws[-1:], {0: np.empty(0)}, ranges, searched)[0].direction[1]

    draws[0] = 1, 2
    assert slope() == 0
    draws[:100] += 1, 2
    draws[0] = 1, 2
    assert slope() == pytest.approx(2, abs=0.4)


def test_tours_that_do_not_end_are_reported():
    rng, target = np.random.default_rng(0), Normals(2)
    far, half = np.full((5, 2), [7.0, 0.0]), np.zeros(5, int)
    visits = run_tours(TargetKernel(target, [], rng), far, target.logp(far), half, -50, 3, 99)
    assert (len(visits.left), len(visits.starts)) == (5, 15)


@given(st.integers(0, 2**32), st.integers(1, 3), st.booleans(), st.floats(0, 2))
def test_a_stored_pool_gives_the_same_estimates(seed, chains, regenerative, rate):
    rng = np.random.default_rng(seed)
    values, flags = sticky_draws(rng, chains=chains, draws=80)
    draws = read(trace_of({"x": values}, flags if regenerative else None))
    parents = np.repeat(np.arange(values.size), 1 + rng.poisson(rate, values.size))
    x, log_weights = rng.normal(size=(2, len(parents)))
    pool = WeightedDraws("move", Run(None, draws, None, {}, []), {"x": x}, log_weights, parents)

    stored, laid_out = pool.stored()
    assert stored.shape[0] == chains
    assert len(stored.tours) == len(pool.weights.tours) == len(draws.tours)
    ours, theirs = pool.weights.mean(x), stored.weights.mean(laid_out["x"])
    assert_allclose([ours.value, *ours.residuals], [theirs.value, *theirs.residuals], atol=1e-12)

    joined = pool.by_base_draw()
    log_means = [
        special.logsumexp(w) - np.log(len(w))
        for w in (joined, log_weights, stored.weights.log_weights)
    ]
    assert_allclose(log_means, log_means[0], atol=1e-12)
    means = pool.means_by_base_draw(x[:, None])[:, 0]
    residuals = draws.tours.sum(special.softmax(joined) * (means - ours.value))
    assert_allclose(residuals, ours.residuals[:, 0], atol=1e-12)
