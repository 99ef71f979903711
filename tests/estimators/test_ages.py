"""The mixture over ages (Hobert, Jones and Robert 2006), on chains with known tour lengths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_regen._estimators.ages import (
    DistanceBound,
    affordable_ages,
    bridge_quantile,
    distance_bound,
    mixture_weights,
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


def survival(lengths, ages):
    return (lengths[:, None] >= np.arange(1, ages + 1)).mean(axis=0)


@given(LENGTHS, LENGTHS)
def test_the_weights_differ_by_twice_the_wasserstein_distance_over_the_mean(sample, truth):
    ours, true = survival(sample, 40), survival(truth, 40)
    error = np.abs(ours / ours.sum() - true / true.sum()).sum()
    assert error <= 2 * np.abs(ours - true).sum() / sample.mean() + 1e-12


@pytest.mark.parametrize(("chance", "length"), [(2e-4, 200), (4e-4, 100), (1e-3, 30)])
def test_the_bound_allows_for_tours_that_were_never_seen(chance, length):
    rng, ages = np.random.default_rng(0), np.arange(20 * length)
    true = chance * (1 - 1 / length) ** ages + (1 - chance) * (ages == 0)
    held, held_by_seen = [], []
    for _ in range(100):
        lengths = np.where(rng.random(5000) < chance, rng.geometric(1 / length, 5000), 1)
        weights = mixture_weights(lengths)
        error = np.abs(np.pad(weights, (0, len(ages) - len(weights))) - true / true.sum()).sum()
        bound = distance_bound(lengths, 0.9, rng)
        held.append(error < bound.after(5000))
        held_by_seen.append(error < DistanceBound(bound.seen, 0).after(5000))
    assert np.mean(held) >= 0.9
    if chance * 5000 <= 1:
        assert np.mean(held_by_seen) < 0.75


@given(st.floats(0, 100), st.floats(1, 1000), st.floats(0.001, 0.9))
def test_the_run_length_is_the_least_that_reaches_the_distance(seen, unseen, distance):
    bound = DistanceBound(seen, unseen)
    tours = bound.tours_for(distance)
    assert bound.after(tours + 1) < distance < bound.after(tours - 1) + 1e-12


def test_the_papers_run_length():
    """Section 5.2 has c = 63.7, and 1,623,331 tours for a distance of 0.1 by Theorem 2."""
    assert DistanceBound(2 * 63.7, 0).tours_for(0.1) == pytest.approx(1_623_331, rel=2e-4)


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
