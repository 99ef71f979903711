"""The papers' examples for the samplers with their own minorization, and their exact answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

SLICE_MEAN = -0.678066


def slice_model():
    """Hobert, Jones, Presnell and Rosenthal (2002), section 4.2."""
    with pm.Model() as model:
        pm.Potential("l", -pt.exp(pm.Normal("x")))
    return model


def slice_log_l(values):
    return -np.exp(values["x"])


def slice_draw(log_level, rng):
    return {"x": special.ndtri(rng.random() * special.ndtr(np.log(-log_level)))}


def slice_variance():
    """The exact σ² of the mean per tour at x̃ = -1/2, from the transition matrix on a grid."""
    x = np.arange(-6, 3, 0.02) + 0.01
    q, height, index = np.exp(-(x**2) / 2), np.exp(-np.exp(x)), np.arange(len(x))
    law = q * height / (q @ height)
    layers = np.cumsum((-np.diff(height, append=0) / np.cumsum(q))[::-1])[::-1]
    transition = layers[np.maximum.outer(index, index)] * q / height[:, None]
    centred = x - law @ x
    summed = np.linalg.solve(np.eye(len(x)) - transition + law, centred)
    small = (x < -0.5) * np.exp(-np.exp(-0.5)) / height
    return (law @ (centred * (2 * summed - centred))) * (law @ small)


def exponential_model():
    """Hobert, Jones and Robert (2006), section 4."""
    with pm.Model() as model:
        pm.Exponential("x", 1.0, default_transform=None, initval=2.0)
    return model


def styrene_data():
    """Data with the styrene study's sums of squares, which are all that the variances depend on."""
    means = [
        3.302,
        4.587,
        5.052,
        5.089,
        4.498,
        5.186,
        4.915,
        4.876,
        5.262,
        5.009,
        5.602,
        4.336,
        4.813,
    ]
    deviations = np.array(means) - np.mean(means)
    deviations *= np.sqrt(11.430 / (3 * deviations @ deviations))
    within = np.sqrt(14.711 / 26) * np.array([-1, 0, 1])
    return (np.mean(means) + deviations[:, None] + within).ravel(), np.repeat(np.arange(13), 3)


def styrene_log_prior(between, within, prior, log=np.log):
    """Tan, Doss and Hobert (2015), section 3.1."""
    if prior == "diffuse":
        return -log(between) / 2 - log(within)
    power = 1 - np.sqrt(2) / (np.sqrt(3) + np.sqrt(2)) ** 3
    share = within / (within + 3 * between)
    return -power / 2 * log(between) - log(within) + log(2 + share**2) / 2


def styrene_model(prior="diffuse"):
    y, group = styrene_data()
    with pm.Model() as model:
        mu, between, within = pm.Flat("mu"), pm.HalfFlat("between"), pm.HalfFlat("within")
        pm.Potential("prior", styrene_log_prior(between, within, prior, pt.log))
        theta = pm.Normal("theta", mu, pt.sqrt(between), shape=13)
        pm.Normal("y", theta[group], pt.sqrt(within), observed=y)
        pm.Deterministic("correlation", between / (between + within))
    return model


STYRENE_ROLES = {"mean": "mu", "effects": "theta", "between": "between", "within": "within"}
#: The paper's Table 1: estimates and standard errors from 40,000 tours.
STYRENE_TABLE = {
    "diffuse": {
        "between": (0.19023, 0.00094),
        "within": (0.61849, 0.00049),
        "correlation": (0.21304, 0.00096),
    },
    "reference": {
        "between": (0.18625, 0.00092),
        "within": (0.62134, 0.00048),
        "correlation": (0.20881, 0.00094),
    },
}


def styrene_exact(prior):
    between, within = np.exp(np.meshgrid(np.linspace(-40, 6, 900), np.linspace(-3, 2, 150)))
    total = within + 3 * between
    logp = -6 * np.log(total) - 11.430 / (2 * total) - 13 * np.log(within) - 14.711 / (2 * within)
    weights = special.softmax(
        logp + styrene_log_prior(between, within, prior) + np.log(between * within)
    )
    values = {"between": between, "within": within, "correlation": between / (between + within)}
    return {name: float(np.sum(weights * value)) for name, value in values.items()}


MIXED_X = np.array([-0.65201, 0.46053, -0.39088, -0.64953, -0.65276, 0.75399])
MIXED_Y = np.array([3.05577, -0.84096, -3.21066, -0.47085, 2.23286, -0.02815])
MIXED_ROLES = {"fixed": "beta", "random": "u", "random_scale": "tau_u", "noise_scale": "tau_e"}


def mixed_model():
    """Hobert, Jones and Robert (2006), section 5.2."""
    with pm.Model() as model:
        tau_u, tau_e = pm.Gamma("tau_u", 1.0, 2.0), pm.Gamma("tau_e", 1.0, 2.0)
        beta, u = pm.Normal("beta"), pm.Normal("u", tau=tau_u, shape=6)
        pm.Normal("y", beta * MIXED_X + u, tau=tau_e, observed=MIXED_Y)
    return model


def mixed_exact(y, X, Z, shapes, rates, beta_mean, beta_cov, grid=60):
    """Posterior means, by quadrature over both precisions with the effects integrated out."""
    axis = np.linspace(-9, 5, grid)
    tau_u, tau_e = (np.exp(part).ravel() for part in np.meshgrid(axis, axis))
    cov = (
        X @ beta_cov @ X.T + Z @ Z.T / tau_u[:, None, None] + np.eye(len(y)) / tau_e[:, None, None]
    )
    solved = np.linalg.inv(cov) @ (y - X @ beta_mean)
    logp = -(np.linalg.slogdet(cov)[1] + solved @ (y - X @ beta_mean)) / 2
    logp += np.log([tau_u, tau_e]).T @ shapes - np.transpose([tau_u, tau_e]) @ rates
    weights = special.softmax(logp)
    return {
        "tau_u": weights @ tau_u,
        "tau_e": weights @ tau_e,
        "tau_u^2": weights @ tau_u**2,
        "beta": beta_mean + weights @ solved @ X @ beta_cov,
        "u": (weights / tau_u) @ solved @ Z,
    }


def six_point_exact():
    return mixed_exact(MIXED_Y, MIXED_X[:, None], np.eye(6), [1, 1], [2, 2], np.zeros(1), np.eye(1))
