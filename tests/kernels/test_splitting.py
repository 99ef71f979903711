"""Random-walk Metropolis, the slice sampler, two-block Gibbs, and a user's own splitting."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_regen._kernels.proposals import Proposals
from pymc_regen._kernels.random_walk import RandomWalkKernel, Walk, choose_splitting
from pymc_regen._kernels.run import run_kernel
from pymc_regen._kernels.slice import ExactSlices, RejectionSlices, SliceKernel, choose_height
from pymc_regen._kernels.split import MinorizationError, SplitKernel
from pymc_regen._kernels.two_block import Box, TwoBlockKernel, choose_box
from tests.harness import normal_target, scalar_target
from tests.kernels.splitting import Exponential, check_kernel

EXPONENTIAL = scalar_target(lambda x: -x, 0, 40)
MEAN, COV = np.array([1.0, -2.0]), np.array([[2.0, 1.1], [1.1, 1.0]])
NORMAL = normal_target(MEAN, COV)


def test_random_walk_regenerates_at_the_rate_that_tuning_predicts():
    rng, walk = np.random.default_rng(0), Walk(MEAN + 0.3, 1.5 * np.linalg.cholesky(COV))
    draws = rng.multivariate_normal(MEAN, COV, 4000)
    radius, log_threshold, rate = choose_splitting(NORMAL.logp_batch, walk, draws, rng)
    run = check_kernel(RandomWalkKernel(NORMAL.logp, walk, radius, log_threshold), NORMAL.exact)
    assert run.regeneration.mean() == pytest.approx(rate, rel=0.15)
    assert rate > 0.05


def exponential_slices(stretch=1.0):
    return ExactSlices(lambda x: -x[0], lambda level, rng: rng.uniform(0, -stretch * level, 1))


@pytest.mark.parametrize(
    "slices",
    [exponential_slices(), RejectionSlices(Proposals(EXPONENTIAL.logp_batch, Exponential(0.3)))],
)
def test_slice_sampler(slices):
    heights = np.array(
        [slices.log_height(x) for x in np.random.default_rng(0).exponential(size=(500, 1))]
    )
    best = choose_height(heights)
    run = check_kernel(SliceKernel(slices, best), EXPONENTIAL.exact)
    for other in (best - 1.2, (best + heights.max()) / 2 + 0.1):
        rival = run_kernel(SliceKernel(slices, other), np.random.default_rng(0), draws=4000)
        assert rival.regeneration.mean() < run.regeneration.mean()


def test_a_search_for_a_slice_that_ends_early_keeps_the_target():
    slices = RejectionSlices(Proposals(EXPONENTIAL.logp_batch, Exponential(0.1)), patience=3)
    run = check_kernel(SliceKernel(slices, 0.5), EXPONENTIAL.exact)
    assert np.mean(np.diff(run.positions[:, 0]) == 0) > 0.3


def test_a_draw_outside_the_slice_is_refused():
    with pytest.raises(ValueError, match="outside the slice"):
        run_kernel(SliceKernel(exponential_slices(2.0), -1.0), np.random.default_rng(0), draws=99)


def normal_update(index):
    other = 1 - index
    slope = COV[0, 1] / COV[other, other]
    spread = np.sqrt(COV[index, index] - slope * COV[0, 1])

    def update(position, rng):
        new = position.copy()
        new[index] = rng.normal(MEAN[index] + slope * (position[other] - MEAN[other]), spread)
        return new

    return update


def open_box(logp, point):
    unset = np.full(1, np.nan)
    return Box(logp, np.array([0]), np.zeros(2, bool), np.array(point), unset, unset)


def test_two_block_gibbs_with_a_monotone_ratio_looks_at_corners_only():
    draws = np.random.default_rng(0).multivariate_normal(MEAN, COV, 500)
    box = choose_box(open_box(NORMAL.logp_batch, MEAN), draws)
    assert not box.search
    check_kernel(TwoBlockKernel(normal_update(0), normal_update(1), box), NORMAL.exact)


def test_two_block_gibbs_finds_an_infimum_inside_the_box():
    """x given τ is N(0, 1/τ) and τ is Gamma(4, 4), so the ratio has its extreme at x = 0."""

    def logp(X):
        return 3.5 * np.log(X[:, 1]) - X[:, 1] * (4 + X[:, 0] ** 2 / 2)

    updates = (
        lambda x, rng: np.array([rng.normal(0, x[1] ** -0.5), x[1]]),
        lambda x, rng: np.array([x[0], rng.gamma(4.5, 1 / (4 + x[0] ** 2 / 2))]),
    )
    rng = np.random.default_rng(0)
    tau = rng.gamma(4, 1 / 4, 300)
    box = choose_box(open_box(logp, [0, 1.0]), np.c_[rng.normal(0, tau**-0.5), tau])
    exact = {"τ": (lambda X: X[:, 1], 1.0), "x²τ": (lambda X: X[:, 0] ** 2 * X[:, 1], 1.0)}
    check_kernel(TwoBlockKernel(*updates, box), exact, draws=6000)
    with pytest.raises(MinorizationError):
        run_kernel(TwoBlockKernel(*updates, replace(box, search=False)), rng, draws=200)


def autoregression(factor=1.0, start_scale=1.0):
    """y ~ N(0.8x, 0.6²), split at 0 with the small set |y| ≤ 0.6."""
    return SplitKernel(
        lambda x, rng: (0.8 * x + 0.6 * rng.standard_normal(1), {}),
        lambda rng: start_scale * 0.6 * stats.norm.ppf(rng.uniform(0.158655, 0.841345, 1)),
        lambda x, y: factor * (abs(y[0]) <= 0.6) * np.exp(-(0.6 * abs(x[0]) + x[0] * y[0]) / 0.45),
    )


def test_split_chain():
    exact = normal_target(0, 1).exact
    check_kernel(autoregression(), exact)
    with pytest.raises(AssertionError, match="start does not draw"):
        check_kernel(autoregression(start_scale=1.6), exact, draws=4000)


@pytest.mark.parametrize("factor", [3.0, -1.0, np.nan])
def test_a_probability_outside_the_unit_interval_shows_both_states(factor):
    with pytest.raises(
        MinorizationError, match=r"outside \[0, 1\].*\n  from \[.+\]\n  to   \[.+\]"
    ):
        run_kernel(autoregression(factor), np.random.default_rng(0), draws=200)
