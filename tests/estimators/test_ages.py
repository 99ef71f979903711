"""The mixture over ages (Hobert, Jones and Robert 2006), on chains with known tour lengths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_regen._estimators.ages import (
    affordable_ages,
    bridge_quantile,
    distance_bound,
    mixture_weights,
    tours_for_distance,
)
from pymc_regen._kernels.ages import draws_at_ages, tour_lengths
from pymc_regen._types import Block

LENGTHS = st.lists(st.integers(1, 40), min_size=1, max_size=50).map(np.array)


def tours_of(lengths):
    """Each state holds its age and the length of its tour."""
    ages = np.concatenate([np.arange(1, length + 1) for length in lengths])
    return Block(np.c_[ages, np.repeat(lengths, lengths)], ages == 1, closed=True)


@given(LENGTHS)
def test_the_weights_are_the_shares_of_draws_at_each_age(lengths):
    tours = tours_of(lengths)
    np.testing.assert_array_equal(tour_lengths(tours), lengths)
    shares = np.bincount(tours.positions[:, 0])[1:] / len(tours)
    np.testing.assert_allclose(mixture_weights(lengths), shares)


def test_the_bridge_quantile_for_two_lengths_is_half_normal():
    found = bridge_quantile(np.repeat([2, 7], [80, 20]), 0.9, np.random.default_rng(0))
    assert found == pytest.approx(5 * np.sqrt(0.8 * 0.2) * stats.halfnorm.ppf(0.9), rel=0.035)


def test_the_bridge_quantile_is_that_of_the_wasserstein_error():
    """Equation 10, which holds the dependence between ages as well as their scale."""
    rng, law, ages = np.random.default_rng(0), stats.geom(0.3), np.arange(1, 80)
    counts = rng.multinomial(50_000, law.pmf(ages), size=5000)
    errors = np.sqrt(50_000) * np.abs(counts.cumsum(axis=1) / 50_000 - law.cdf(ages)).sum(axis=1)
    found = bridge_quantile(np.repeat(ages, counts[0]), 0.9, rng)
    assert found == pytest.approx(np.quantile(errors, 0.9), rel=0.04)


def test_tours_of_one_length_promise_no_perfection():
    assert distance_bound(np.ones(100, int), 0.9, np.random.default_rng(0)) > 2 * (1 - 0.1**0.01)


def test_the_papers_run_length():
    """Section 5.2 has c = 63.7, and 1,623,331 tours for a distance of 0.1."""
    assert tours_for_distance(10_000, 2 * 63.7 / 100, 0.1) == pytest.approx(1_623_331, rel=2e-4)


@given(LENGTHS, st.integers(1, 50), st.integers(400, 3000))
def test_the_ages_that_are_kept_fit_the_budget(lengths, draws, steps):
    weights = mixture_weights(lengths)
    kept = affordable_ages(weights, draws, steps)
    cost = draws * np.average(1 / weights[:kept], weights=weights[:kept])
    assert kept == 1 or cost <= steps / 2 + 1e-9
    assert affordable_ages(weights, draws, 10**6) == len(weights)


def test_algorithm_i_conditions_on_nothing_but_reaching_the_age():
    rng = np.random.default_rng(0)
    ages = rng.integers(1, 6, 2000)
    batches = (tours_of(rng.geometric(0.4, 50)) for _ in range(1000))
    found = np.array(list(draws_at_ages(batches, ages)))
    np.testing.assert_array_equal(found[:, 0], ages)
    remaining = found[:, 1] - ages + 1
    assert abs(remaining.mean() - 2.5) < 4 * stats.geom(0.4).std() / np.sqrt(len(ages))


def test_no_tour_serves_two_draws():
    assert len(list(draws_at_ages([tours_of([9, 1, 9])], [2, 3, 1]))) == 2
