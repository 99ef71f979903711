"""A variable-selection problem that is small enough to solve by enumeration."""

from itertools import product

import numpy as np
import pymc as pm
from scipy.special import logsumexp, softmax

import pymc_regen as rg


class Selection:
    """Correlated predictors, some of which matter, with exact answers from plain least squares."""

    def __init__(self, predictors=10, rows=60, seed=1):
        rng = np.random.default_rng(seed)
        self.X = rng.normal(size=(rows, predictors)) + 0.7 * rng.normal(size=(rows, 1)) + 3
        effects = np.resize([0.6, 0.0, 0.3, 0.0, -0.25], predictors) * 0.9 ** np.arange(predictors)
        self.y = self.X @ effects + rng.normal(size=rows)
        self.models = np.array(list(product((0, 1), repeat=predictors)))
        self.r_squared = np.array([r_squared(self.X, self.y, model) for model in self.models])

    def log_posterior(self, w, g):
        rows, size = len(self.y), self.models.sum(axis=1)
        prior = size * np.log(w) + (self.X.shape[1] - size) * np.log(1 - w)
        fit = (1.0 + g) ** (rows - 1 - size) / (1 + g * (1 - self.r_squared)) ** (rows - 1)
        return prior + np.log(fit) / 2

    def log_marginal(self, w, g):
        return logsumexp(self.log_posterior(w, g))

    def probabilities(self, w, g):
        return softmax(self.log_posterior(w, g))

    def inclusion(self, w, g):
        return self.probabilities(w, g) @ self.models

    def model(self, w=0.3, g=30.0):
        with pm.Model() as model:
            w, g = pm.Data("w", w), pm.Data("g", g)
            gamma = pm.Bernoulli("gamma", w, shape=self.X.shape[1])
            pm.Potential("y", rg.GPriorGibbs.log_likelihood(gamma, self.X, self.y, g=g))
            step = rg.GPriorGibbs(gamma, self.X, self.y, w=w, g=g)
        return model, step


def r_squared(X, y, included):
    columns = np.column_stack([np.ones(len(y)), X[:, np.asarray(included, bool)]])
    residuals = y - columns @ np.linalg.lstsq(columns, y)[0]
    return 1 - residuals.var() / y.var()
