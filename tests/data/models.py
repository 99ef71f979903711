"""The models behind the released files, and their exact posteriors. The files depend on them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

EFFECTS, ERRORS = np.array([2.8, 0.8, -0.3, 0.7, -0.1]), np.array([1.5, 1.0, 1.6, 1.1, 0.9])
X, Y = np.array([2.0, 2.5, 3.0, 3.5, 4.0]), np.array([1.1, 0.4, 1.9, 1.3, 2.4])
RINGS, RING_WIDTH = 8, 0.0625
COUNT_SEEN = 3.25


def funnel(shift=0.0):
    """Centred group effects. In each model here, ``shift`` moves the data."""
    with pm.Model(coords={"group": list("abcde")}) as model:
        errors = pm.Data("errors", ERRORS, dims="group")
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1)
        theta = pm.Normal("theta", mu, tau, dims="group")
        pm.Deterministic("log_tau", pt.log(tau))
        pm.Normal("y", theta, errors, observed=EFFECTS + shift, dims="group")
    return model


def funnel_exact():
    mu, log_tau = np.meshgrid(np.linspace(-6, 7, 261), np.linspace(-16, 2.5, 741))
    tau = np.exp(log_tau)
    log_density = stats.norm.logpdf(mu, 0, 2) + stats.norm.logpdf(tau) + log_tau
    log_density += stats.norm.logpdf(EFFECTS, mu[..., None], np.hypot(tau[..., None], ERRORS)).sum(
        2
    )
    mass = special.softmax(log_density)
    first = mu + tau**2 / (tau**2 + ERRORS[0] ** 2) * (EFFECTS[0] - mu)
    return {
        "mu": (lambda d: d["mu"], np.sum(mass * mu)),
        "tau": (lambda d: d["tau"], np.sum(mass * tau)),
        "log tau": (lambda d: d["log_tau"], np.sum(mass * log_tau)),
        "theta": (lambda d: d["theta"][:, 0], np.sum(mass * first)),
    }


def rings(shift=0.0):
    """Points on thin rings, which no fitted density overlaps, so that the run tempers."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=(RINGS, 2))
        pm.Normal("y", pt.sqrt((x**2).sum(axis=1)), RING_WIDTH, observed=np.ones(RINGS) + shift)
    return model


def rings_exact():
    radius = np.linspace(0.3, 1.7, 2001)
    mass = special.softmax(stats.rayleigh.logpdf(radius) + stats.norm.logpdf(radius, 1, RING_WIDTH))

    def radii(draws):
        return np.linalg.norm(draws["x"], axis=-1)

    return {
        "x": (lambda d: d["x"][:, 0, 0], 0.0),
        "x^2": (lambda d: d["x"][:, -1, 1] ** 2, mass @ radius**2 / 2),
        "radius": (lambda d: radii(d).mean(axis=1), mass @ radius),
        "width": (lambda d: ((radii(d) - 1) ** 2).mean(axis=1), mass @ (radius - 1) ** 2),
    }


def counts(shift=0.0):
    """A count, a switch and a continuous variable, of which only the sum is seen."""
    with pm.Model() as model:
        count, switch = pm.Binomial("count", 6, 0.25), pm.Bernoulli("switch", 0.375)
        pm.Normal("y", count + 2 * switch + pm.Normal("x"), 1, observed=COUNT_SEEN + shift)
    return model


def counts_exact():
    count, switch = np.meshgrid(np.arange(7), np.arange(2))
    rest = COUNT_SEEN - count - 2 * switch
    mass = special.softmax(
        stats.binom.logpmf(count, 6, 0.25)
        + stats.bernoulli.logpmf(switch, 0.375)
        + stats.norm.logpdf(rest, 0, np.sqrt(2))
    )
    return {
        "count": (lambda d: d["count"], np.sum(mass * count)),
        "switch": (lambda d: d["switch"], np.sum(mass * switch)),
        "x": (lambda d: d["x"], np.sum(mass * rest) / 2),
    }


def line(shift=0.0, scale=1.0, bounded=False):
    """A regression with correlated coefficients and a hyperparameter, ``scale``."""
    with pm.Model(coords={"term": ["intercept", "slope"]}) as model:
        scale, x = pm.Data("scale", scale), pm.Data("x", X)
        if bounded:
            beta = pm.Uniform("beta", -2 * scale, 2 * scale, dims="term")
        else:
            beta = pm.Normal("beta", 0, scale, dims="term")
        pm.Deterministic("at_five", beta[0] + 5 * beta[1])
        pm.Normal("y", beta[0] + x * beta[1], 1, observed=Y + shift)
    return model


def line_exact(scale=1.0):
    design = np.column_stack([np.ones(len(X)), X])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / scale**2)
    mean = covariance @ design.T @ Y
    return {
        "intercept": (lambda d: d["beta"][:, 0], mean[0]),
        "slope": (lambda d: d["beta"][:, 1], mean[1]),
        "product": (lambda d: d["beta"].prod(axis=1), covariance[0, 1] + mean.prod()),
        "at five": (lambda d: d["at_five"], mean[0] + 5 * mean[1]),
    }


def line_log_marginal(scale=1.0):
    covariance = np.eye(len(X)) + scale**2 * (1 + np.outer(X, X))
    return stats.multivariate_normal.logpdf(Y, cov=covariance)
