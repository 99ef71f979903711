"""Exact answers for the eight schools model, by quadrature over log τ."""

import numpy as np
from scipy import special, stats

from tests.models import EFFECTS, ERRORS


def eight_schools_answers(tau_prior=None):
    """Posterior means and the log marginal likelihood; the default prior is half-Cauchy(5)."""
    log_tau, step = np.linspace(-25, 10, 7001, retstep=True)
    tau = np.exp(log_tau)
    variances = ERRORS**2 + tau[:, None] ** 2
    precision = 1 / 25 + np.sum(1 / variances, axis=1)
    mu = np.sum(EFFECTS / variances, axis=1) / precision
    log_likelihood = stats.norm.logpdf(EFFECTS, 0, np.sqrt(variances)).sum(axis=1)
    log_likelihood += (precision * mu**2 - np.log(25 * precision)) / 2
    log_mass = log_likelihood + (tau_prior or stats.halfcauchy(scale=5)).logpdf(tau) + log_tau
    mass = special.softmax(log_mass)
    theta = mu + tau**2 / variances[:, 0] * (EFFECTS[0] - mu)
    return {
        "mu": mass @ mu,
        "tau": mass @ tau,
        "log_tau": mass @ log_tau,
        "theta[0]": mass @ theta,
        "log_marginal_likelihood": special.logsumexp(log_mass) + np.log(step),
    }
