"""Small mixed models with precision matrices, and their posterior means by another method."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_regen as rg

FREEDOM, SCALE = 6, np.array([[0.3, -0.15], [-0.15, 0.4]])
Y = np.array([2.1, 0.3, 1.2, -0.9, 3.0, 1.7])
X = np.ones((6, 1))
SLOPES = np.kron(np.eye(3), [[1.0, -1.0], [1.0, 0.8]])


@dataclass
class Mixed:
    """β ~ N(1, 2²). A precision is Wishart(FREEDOM, SCALE) if of order 2, or else Gamma(3, 2)."""

    Z: np.ndarray
    orders: tuple[int, int]

    def precision(self, name, order):
        if order == 1:
            return pm.Gamma(name, 3.0, 2.0)
        return pm.Wishart(name, FREEDOM, SCALE, initval=np.eye(2))

    def normal(self, name, mean, tau, **options):
        if tau.ndim == 0:
            return pm.Normal(name, mean, tau=tau, **options)
        options = {key: value.reshape(-1, 2) for key, value in options.items()}
        return pm.MvNormal(name, mean.reshape((-1, 2)), tau=tau, **options)

    def model(self):
        with pm.Model() as model:
            D, R = map(self.precision, "DR", self.orders)
            beta, u = pm.Normal("beta", 1.0, 2.0), self.normal("u", np.zeros(self.Z.shape[1]), D)
            self.normal("y", beta + self.Z @ u.ravel(), R, observed=Y)
        return model

    def step(self, model, **options):
        roles = {"fixed": "beta", "random": "u", "random_scale": "D", "noise_scale": "R"}
        return rg.LinearMixedGibbs(Y, X, self.Z, **roles | options, model=model)

    def exact(self, size=100_000):
        """By weighing draws of the priors, with an error of a fifth of the chains' or less."""
        rng = np.random.default_rng(0)
        D, R = (
            stats.wishart(FREEDOM, SCALE).rvs(size, rng)
            if order == 2
            else rng.gamma(3, 1 / 2, (size, 1, 1))
            for order in self.orders
        )
        random, noise = (
            np.kron(np.eye(count // precision.shape[-1]), np.linalg.inv(precision))
            for count, precision in [(self.Z.shape[1], D), (len(Y), R)]
        )
        covariance = 4 * X @ X.T + self.Z @ random @ self.Z.T + noise
        solved = np.linalg.solve(covariance, Y - 1)
        weights = special.softmax(-(np.linalg.slogdet(covariance)[1] + solved @ (Y - 1)) / 2)
        means = {
            "D": np.tensordot(weights, D, 1),
            "R": np.tensordot(weights, R, 1),
            "beta": 1 + 4 * weights @ solved @ X,
            "u": weights @ (random @ (solved @ self.Z)[..., None])[..., 0],
        }
        return {name: mean.ravel() for name, mean in means.items()}


CASES = {
    "correlated slopes": Mixed(SLOPES, (2, 1)),
    "correlated noise": Mixed(SLOPES[:, ::2], (1, 2)),
    "one vector of effects": Mixed(SLOPES[:, [0, 3]], (2, 2)),
}
