"""Normal means under a normal prior, whose every sensitivity is known, and runs made by hand."""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_regen._model.hyperparameters import Hyperparameters
from pymc_regen._trace.read import read
from pymc_regen._workflows.skeletons.skeleton import build_skeleton
from tests.synthetic import trace_of

Y = np.array([2.9, -1.2, 0.4, 3.1])
LABELS = ["a", "b$", "<c>", "δ"]


def normal_means(loc=0.0, scale=1.0):
    with pm.Model(coords={"unit": LABELS}) as model:
        loc, scale = pm.Data("loc", loc), pm.Data("scale", scale)
        theta = pm.Normal("theta", loc, scale, dims="unit")
        pm.Deterministic("score", (theta[0] - loc) / scale)
        pm.Deterministic("total", theta.sum())
        pm.Normal("y", theta, 1, observed=Y, dims="unit")
    return model


def log_marginal(loc, scale):
    return sum(stats.norm.logpdf(y, loc, np.hypot(1, scale)) for y in Y)


def posterior(loc, scale):
    """The means, along a last axis, and the standard deviation."""
    loc, share = np.asarray(loc)[..., None], np.asarray(scale**2 / (1 + scale**2))[..., None]
    return loc + share * (Y - loc), np.sqrt(share)


def log_prior(theta, loc, scale):
    return -0.5 * np.sum(((theta - loc) / scale) ** 2, axis=-1) - len(Y) * np.log(scale)


def autoregression(rng, shape, size, rate=0.2, correlation=0.8):
    """Standard normal chains that start afresh at ``rate``, and their indicators."""
    flags = rng.random(shape) < rate
    flags[..., 0] = True
    noise, starts = rng.standard_normal((flags.size, size)), flags.ravel()
    ages = np.arange(flags.size) - np.flatnonzero(starts)[np.cumsum(starts) - 1]
    for age in range(1, ages.max() + 1):
        at = np.flatnonzero(ages == age)
        noise[at] = correlation * noise[at - 1] + np.sqrt(1 - correlation**2) * noise[at]
    return noise.reshape(*shape, size), flags


def exact_draws(rng, loc, scale, shape):
    noise, flags = autoregression(rng, shape, len(Y))
    mean, sd = posterior(loc, scale)
    return mean + sd * noise, flags


def exact_trace(rng, loc=0.0, scale=1.0, draws=1500, chains=2):
    theta, flags = exact_draws(rng, loc, scale, (chains, draws))
    return trace_of({"theta": (["unit"], theta)}, flags, {"unit": LABELS})


def exact_skeleton(rng, model, points, draws=1500, first_stage=2.5):
    """A skeleton at (loc, scale) points that needs no sampler."""

    def stage(length):
        return [read(exact_trace(rng, *point, round(length))) for point in points]

    first = stage(draws * first_stage) if first_stage else None
    moving = Hyperparameters(model, ["loc", "scale"])
    return build_skeleton(moving, np.array(points, dtype=float), first, stage(draws), [])
