"""The search for mass in the neck of a funnel, which no straight line enters."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_regen as rg
from pymc_regen._model.hierarchy import centred_scales
from pymc_regen._transport.between.marginal import laplace_marginal
from tests.synthetic import trace_of

# Some trial points overflow, and are passed over.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

EFFECTS = 6


def logp(points):
    """Neal's funnel around a mean that bends with the log scale, which is standard normal."""
    scale, effects = points[:, :1], points[:, 1:]
    return stats.norm.logpdf(scale[:, 0]) + stats.norm.logpdf(
        effects, np.tanh(scale), np.exp(scale)
    ).sum(axis=1)


def gradient(points):
    scale = points[:, :1]
    gap = points[:, 1:] - np.tanh(scale)
    pull = gap * np.exp(-2 * scale)
    own = -scale + (pull * (gap + np.cosh(scale) ** -2) - 1).sum(axis=1, keepdims=True)
    return np.hstack([own, -pull])


@pytest.mark.parametrize("lowest", [-1.5, -2.0])
def test_the_marginal_gives_the_mass_that_the_draws_left_out(lowest):
    rng = np.random.default_rng(0)
    scale = stats.truncnorm(lowest, 6).rvs((20_000, 1), random_state=rng)
    draws = np.hstack([scale, rng.normal(np.tanh(scale), np.exp(scale), (len(scale), EFFECTS))])
    marginal = laplace_marginal(draws, 0, np.arange(1, 1 + EFFECTS), logp, gradient)
    mass, point = marginal.beyond(draws)
    assert mass == pytest.approx(stats.norm.cdf(lowest), rel=0.2)
    assert lowest - 1.5 < point[0] < lowest
    np.testing.assert_allclose(point[1:], np.tanh(point[0]), atol=0.02)


def test_there_is_no_marginal_where_the_density_has_no_mode():
    draws = np.random.default_rng(0).normal(size=(100, 2))
    assert laplace_marginal(draws, 0, np.array([1]), lambda x: x.sum(1), np.ones_like) is None


def hierarchy(centred=True):
    with pm.Model() as model:
        tau, mean = pm.LogNormal("tau"), pm.Normal("mean")
        pm.Normal("effect", *((mean, tau) if centred else ()), shape=EFFECTS)
        pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=1.0)
    return model


def test_only_the_scale_of_centred_effects_can_make_a_funnel():
    assert centred_scales(hierarchy()) == ["tau"]
    assert centred_scales(hierarchy(centred=False)) == []


@pytest.mark.slow
def test_a_neck_that_the_pooled_draws_miss_is_sampled_or_warned_of():
    """Under a tight prior on tau, the noise may explain the groups' differences instead."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(8), 5)
    y = np.linspace(-2.6, 2.6, 8)[group] + 0.8 * stats.zscore(rng.normal(size=(5, 8))).T.ravel()
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("tau", 2), shape=8)
        pm.Normal("y", effect[group], pm.HalfNormal("sigma", 5), observed=y)

    log_tau, log_sigma = np.meshgrid(np.linspace(-9, 2, 600), np.linspace(-1, 2, 200))
    tau, sigma = np.exp(log_tau).ravel(), np.exp(log_sigma).ravel()
    averages = y.reshape(8, 5).mean(axis=1)
    spread = np.hypot(tau, sigma / np.sqrt(5))[:, None]
    log_mass = stats.norm.logpdf(averages, 0, spread).sum(axis=1) + np.log(tau * sigma)
    log_mass -= 32 * np.log(sigma) + np.sum((y - averages[group]) ** 2) / sigma**2 / 2
    log_mass += stats.halfnorm(0, 5).logpdf(sigma)

    def chances(scale):
        weights = np.exp(log_mass + stats.halfnorm(0, scale).logpdf(tau))
        return weights / weights.sum()

    rows = rng.choice(len(tau), (2, 2000), p=chances(2))
    jitter = np.exp(rng.uniform(-0.5, 0.5, (2, *rows.shape)).T * [11 / 599, 3 / 199]).T
    taus, sigmas = tau[rows] * jitter[0], sigma[rows] * jitter[1]
    variance = 1 / (taus**-2 + 5 / sigmas**2)[..., None]
    effects = rng.normal(variance * 5 * averages / sigmas[..., None] ** 2, np.sqrt(variance))
    trace = trace_of({"tau": taus, "sigma": sigmas, "effect": effects})

    def ask(scale, route="auto"):
        question = {"tau": pm.HalfNormal.dist(scale)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rg.RegenWarning)
            answer = rg.what_if(trace, question, model=model, route=route, random_seed=0)
            row = rg.summary(answer, ["tau"]).loc["tau"]
        z = (row["mean"] - chances(scale) @ tau) / row["mcse_mean"]
        return answer.attrs["route"], abs(z), row["warning"]

    route, z, warning = ask(0.5)
    assert (route, warning) == ("move", "")
    assert z < 4
    assert chances(0.17)[tau < 0.3].sum() > 0.1
    assert "funnel in tau" in ask(0.17, "move")[2]
    route, z, warning = ask(0.17)
    assert route == "sample"
    assert warning or z < 4
