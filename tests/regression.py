"""A normal regression whose every what-if is known exactly, and runs of it made by hand."""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from scipy import stats

from tests.conjugate import autoregression
from tests.synthetic import trace_of

_RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(60), _RNG.normal(1, 1, (60, 2))])
Y = X @ [0.5, 1.0, -0.3] + _RNG.normal(size=60)
TERMS = ["one", "b$", "<c>"]


@dataclass
class Regression:
    sd: float = 2.0
    rows: np.ndarray = field(default_factory=lambda: np.arange(30))

    def model(self):
        with pm.Model(coords={"term": TERMS}) as model:
            beta = pm.Normal("beta", 0, pm.Data("sd", self.sd), dims="term")
            pm.Deterministic("contrast", beta[1] - beta[2])
            pm.Normal("y", pm.Data("X", X[self.rows]) @ beta, 1, observed=Y[self.rows])
        return model

    @property
    def covariance(self):
        return np.linalg.inv(X[self.rows].T @ X[self.rows] + np.eye(3) / self.sd**2)

    @property
    def mean(self):
        return self.covariance @ X[self.rows].T @ Y[self.rows]

    @property
    def sds(self):
        return np.sqrt(np.diag(self.covariance))

    @property
    def log_evidence(self):
        x = X[self.rows]
        return stats.multivariate_normal(cov=self.sd**2 * x @ x.T + np.eye(len(x))).logpdf(
            Y[self.rows]
        )

    def trace(self, rng, draws=1000, rate=0.5, correlation=0.6, regenerative=True):
        noise, flags = autoregression(rng, (4, draws), 3, rate, correlation)
        beta = self.mean + noise @ np.linalg.cholesky(self.covariance).T
        variables = {"beta": (["term"], beta), "contrast": beta[..., 1] - beta[..., 2]}
        return trace_of(variables, flags if regenerative else None, {"term": TERMS})


def gridded_trace(rng, name, grid, log_density, draws=1000, rate=0.5, correlation=0.6):
    """A regenerating run of any law on a fine grid of one variable."""
    noise, flags = autoregression(rng, (4, draws), 1, rate, correlation)
    mass = np.exp(log_density - log_density.max())
    cumulative = (np.cumsum(mass) - mass / 2) / mass.sum()
    return trace_of({name: np.interp(stats.norm.cdf(noise[..., 0]), cumulative, grid)}, flags)


def by_quadrature(grid, log_density, cell):
    """The mean, and the log of the integral."""
    mass = np.exp(log_density - log_density.max())
    return (mass * grid).sum() / mass.sum(), log_density.max() + np.log(mass.sum() * cell)
