import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from pymc_regen._estimators.crossing import Point, find_crossings, undecided_points
from pymc_regen._estimators.folds import WeightColumns
from pymc_regen._estimators.ratio import Weights
from pymc_regen._estimators.surface import difference
from pymc_regen._estimators.tours import Tours


@given(st.integers(0, 2**31), st.floats(-700, 700))
def test_columns_agree_with_one_set_of_weights_at_a_time(seed, offset):
    rng = np.random.default_rng(seed)
    tours = Tours.from_indicators(rng.random((2, 80)) < 0.5)
    log_weights, values = rng.normal(offset, 1, (160, 3)), rng.normal(offset, 1, 160)
    columns = WeightColumns.of(tours, log_weights)
    means, shifts = columns.log_mean_weights(), columns.shifts(values)
    for j in range(3):
        weights = Weights(tours, log_weights[:, j])
        alone = weights.log_mean_weight()
        assert_allclose(means.value[j], alone.value + alone.se**2 / 2, atol=1e-9)
        assert_allclose(means.residuals[:, j], alone.residuals[:, 0], atol=1e-9)
        change = difference(weights.mean(values), Weights(tours).mean(values))
        assert_allclose([shifts.value[j], shifts.se[j]], [*change.value, *change.se], atol=1e-9)


def test_a_sum_over_many_folds_is_not_biased():
    log_weights = np.random.default_rng(0).normal(-0.125, 0.5, (50, 40_000))  # whose means are one
    columns = WeightColumns.of(Tours.from_indicators(np.ones(50, bool)), log_weights)
    found = columns.log_mean_weights()
    error = np.linalg.norm(found.se)
    assert abs(found.value.sum()) < 4 * error < abs(columns.log_means.sum())


def test_crossings_cover_even_with_fresh_noise_at_each_point():
    rng, root, scores = np.random.default_rng(0), np.log(special.ndtri(0.95)), []

    def probe(x):
        return Point(x, rng.binomial(2000, special.ndtr(np.exp(x))) / 2000, 2000)

    for _ in range(400):
        (found,) = find_crossings(list(map(probe, np.linspace(-3, 3, 7))), probe, 0.95)
        scores.append((found.x - root) / found.se)
    assert abs(np.mean(np.abs(scores) < 1.96) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 400)
    assert np.mean(np.abs(scores) < 1.96 / 1.5) < 0.9  # Errors a third smaller would be noticed.


@given(st.floats(0.05, 0.95))
def test_a_jump_is_located(place):
    def probe(x):
        return Point(x, 0.5 if x < place else 1.0, 1000)

    (found,) = find_crossings([probe(0), probe(1)], probe, 0.95)
    assert abs(found.x - place) <= found.se < 1e-3


def test_a_point_on_the_way_across_hides_nothing():
    grid = [Point(x, p, 1000) for x, p in enumerate([0.95, 0.5, 0.95, 1.0, 0.95, 1.0])]
    assert [point.x for point in undecided_points(grid, 0.95)] == [0, 4]
