import numpy as np
import pytest
from scipy import stats

from pymc_regen._transport.constant import log_normaliser
from pymc_regen._transport.density import as_density
from pymc_regen._transport.fit import fit_reentry
from pymc_regen._transport.storage import pack, unpack
from pymc_regen._types import Pilot


def normal_pilot(rng, mean, cov, n, log_mass=0.0):
    law = stats.multivariate_normal(mean, cov)
    x = law.rvs(n, random_state=rng)
    return Pilot(x, law.logpdf(x) + log_mass, -np.linalg.solve(cov, (x - mean).T).T)


def funnel_logp(x):
    v, rest = x[:, 0], x[:, 1:]
    return stats.norm.logpdf(v, 0, 3) + stats.norm.logpdf(rest, 0, np.exp(v / 2)[:, None]).sum(1)


def funnel_pilot(rng, n):
    v = 3 * rng.standard_normal((n, 1))
    rest = np.exp(v / 2) * rng.standard_normal((n, 9))
    dv = -v / 9 + (rest**2 * np.exp(-v) - 1).sum(axis=1, keepdims=True) / 2
    x = np.hstack([v, rest])
    return Pilot(x, funnel_logp(x), np.hstack([dv, -rest * np.exp(-v)]))


def fit(pilots, seed=0, heavy=False, **options):
    continuous = np.zeros(pilots[0].draws.shape[1], bool)
    return fit_reentry(pilots, continuous, np.random.default_rng(seed), heavy=heavy, **options)


def test_scores_fit_a_correlated_normal_where_moments_cannot():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(60, 60))
    pilot = normal_pilot(rng, rng.normal(size=60), root @ root.T + 0.1 * np.eye(60), 200)
    assert fit([pilot]).log_weights.std() < 0.5
    assert fit([pilot._replace(grads=None)]).log_weights.std() > 2


def test_every_direction_is_fitted_where_the_gradient_costs_far_more():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 50)) + 0.5 * rng.normal(size=(20_000, 1))
    pilot = normal_pilot(rng, np.zeros(50), np.linalg.inv(x.T @ x), 2000)
    assert fit([pilot], max_rank=400).log_weights.std() < 0.12
    assert fit([pilot], max_rank=200).log_weights.std() > 0.2


def test_a_large_model_gets_a_low_rank_fit():
    rng = np.random.default_rng(1)
    wide = np.ones(3000) / np.sqrt(3000)
    z = rng.standard_normal((200, 3000))
    x, g = z + 4 * np.outer(z @ wide, wide), -z + 0.8 * np.outer(z @ wide, wide)
    result = fit([Pilot(x, -0.5 * (z**2).sum(axis=1), g)], max_rank=8)
    assert result.density.maps.layers.whitening.directions.shape[1] <= 8
    assert result.log_weights.std() < 1.5


@pytest.mark.parametrize("blocks", [(), (slice(0, 1), slice(1, 10))])
def test_the_shear_reaches_the_neck_of_a_funnel(blocks):
    rng = np.random.default_rng(2)
    density, weights = fit([funnel_pilot(rng, 800)], blocks=blocks)
    assert weights.std() < 0.4
    draws = density.sample(rng, 20_000)
    ratio = np.exp(funnel_logp(draws) - density.logpdf(draws))
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(ratio))


def test_modes_get_their_masses_and_a_negligible_one_is_dropped():
    rng = np.random.default_rng(5)
    modes = [(-9, 0.3, np.log(0.3)), (9, 2.0, np.log(0.7)), (9, 2.0, np.log(0.7)), (60, 1, -80)]
    pilots = [normal_pilot(rng, np.full(3, m), v * np.eye(3), 400, w) for m, v, w in modes]
    density = fit(pilots).density
    np.testing.assert_allclose(np.exp(density.maps.log_share), [0.3, 0.7], atol=0.03)
    again = unpack(pack(density))
    np.testing.assert_array_equal(again.logpdf(pilots[0].draws), density.logpdf(pilots[0].draws))


def test_histograms_are_normalised_and_match_their_draws():
    rng = np.random.default_rng(6)
    x = np.column_stack([rng.poisson(400, 500), rng.integers(2, size=500)]).astype(float)
    density = fit_reentry([Pilot(x, np.zeros(500))], np.ones(2, bool), rng).density
    grid = np.array([[n, b] for n in range(250, 550) for b in (-1, 0, 1, 2)], float)
    mass = np.exp(unpack(pack(density)).logpdf(grid))
    assert mass.sum() == pytest.approx(1)
    draws = density.sample(rng, 20_000)
    assert (np.abs(draws.mean(axis=0) - mass @ grid) < 4 * draws.std(axis=0) / 141).all()


def test_heavy_tails_cover_an_exponential_one_that_the_pilot_missed():
    x = stats.truncexpon(3).rvs((400, 2), random_state=np.random.default_rng(8))
    pilot, far = Pilot(x, -x.sum(axis=1)), np.array([[30.0, 30.0]])
    assert fit([pilot], heavy=True).density.logpdf(far)[0] > -60


def test_a_stuck_pilot_still_gives_a_density():
    density = fit([Pilot(np.ones((200, 3)), np.zeros(200), np.ones((200, 3)))]).density
    assert np.isfinite(density.logpdf(density.sample(np.random.default_rng(0), 5))).all()


@pytest.mark.parametrize("offset", [0.0, -1e4, 1e4])
def test_the_bridge_finds_the_normaliser(offset):
    rng = np.random.default_rng(7)
    target, reentry = rng.normal(size=4000), rng.normal(0.5, 1.5, size=9000)
    weights = [
        stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.5, 1.5) + offset for x in (target, reentry)
    ]
    assert log_normaliser(*weights) == pytest.approx(offset, abs=0.03)
    assert log_normaliser(weights[0], np.full(5, -np.inf)) == -np.inf


def test_a_users_density_is_checked_at_once():
    assert as_density(stats.norm(), 3).logpdf(np.zeros((2, 3))) == pytest.approx([-2.7568156] * 2)
    with pytest.raises(ValueError, match="2 coordinates, but the model has 3"):
        as_density(stats.multivariate_normal(np.zeros(2)), 3)
    with pytest.raises(TypeError, match="frozen SciPy"):
        as_density("normal", 3)
