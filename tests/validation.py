"""Models whose every predictive density is known exactly, and runs of them made by hand."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from tests.conjugate import autoregression
from tests.synthetic import trace_of

SITES = [f"<{letter}>" for letter in "abcdefghijkl"]


class Validated:
    """Subclasses have ``y``, and ``log_evidence`` of any rows."""

    def predictive(self, rows, given):
        return self.log_evidence(np.union1d(rows, given)) - self.log_evidence(np.asarray(given))

    def left_out(self, groups=None, folds=None):
        """The log density of each row or group, given what lies outside its fold."""
        groups = np.arange(len(self.y)) if groups is None else groups
        folds = groups if folds is None else folds
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        return np.array([self.predictive(m, np.flatnonzero(folds != folds[m[0]])) for m in members])

    def ahead(self, first):
        return np.array([self.predictive([t], np.arange(t)) for t in range(first, len(self.y))])


@dataclass
class Leverage(Validated):
    """A conjugate regression with unknown noise, whose first three rows are far out."""

    rows: int = 40

    def __post_init__(self):
        rng = np.random.default_rng(3)
        self.x = np.column_stack([np.ones(self.rows), rng.normal(size=(self.rows, 2))])
        self.y = self.x @ [0.5, 1.0, -0.3] + rng.normal(size=self.rows)
        self.x[0, 1], self.x[1, 2] = 12, -9
        self.y[:3] = 4.0, 9.0, 6.0

    def model(self):
        with pm.Model() as model:
            sigma = pm.math.sqrt(pm.InverseGamma("variance", 2, 2))
            pm.Normal(
                "y", self.x @ pm.Normal("beta", 0, 5 * sigma, shape=3), sigma, observed=self.y
            )
        return model

    def posterior(self, rows):
        """The mean and unscaled covariance of beta, and the shape and scale of the variance."""
        x, y = self.x[rows], self.y[rows]
        covariance = np.linalg.inv(x.T @ x + np.eye(3) / 25)
        mean = covariance @ x.T @ y
        return mean, covariance, 2 + len(y) / 2, 2 + (y @ y - mean @ x.T @ y) / 2

    def log_evidence(self, rows):
        _, covariance, shape, scale = self.posterior(rows)
        spread = np.linalg.slogdet(covariance / 25)[1] - len(rows) * np.log(2 * np.pi)
        return spread / 2 + special.gammaln(shape) - shape * np.log(scale) + 2 * np.log(2)

    def trace(self, rng, draws=1000, regenerative=True):
        mean, covariance, shape, scale = self.posterior(np.arange(self.rows))
        noise, flags = autoregression(rng, (4, draws), 4, 0.5, 0.6)
        variance = scale / special.gammainccinv(shape, special.ndtr(noise[..., 3]))
        spread = noise[..., :3] @ np.linalg.cholesky(covariance).T
        variables = {"variance": variance, "beta": mean + np.sqrt(variance)[..., None] * spread}
        return trace_of(variables, flags if regenerative else None)


@dataclass
class Levels(Validated):
    """Varying intercepts and one slope, which are normal given the two scales.

    Those are summed over a grid, so this is as good as exact.
    """

    group: np.ndarray
    x: np.ndarray
    y: np.ndarray
    sds: np.ndarray
    sigmas: np.ndarray

    @classmethod
    def simulated(cls):
        rng = np.random.default_rng(5)
        group = np.repeat(np.arange(12), [30, 14, 9, 7, 6, 5, 4, 4, 3, 2, 2, 1])
        x = rng.normal(size=len(group))
        y = 1 + 0.8 * rng.normal(size=12)[group] + 0.3 * x + 0.7 * rng.normal(size=len(group))
        return cls(group, x, y, np.linspace(0.005, 3, 600), np.linspace(0.4, 1.3, 181))

    def model(self):
        with pm.Model(coords={"site": SITES}) as model:
            mu, slope = pm.Normal("mu", 0, 5), pm.Normal("slope", 0, 5)
            level = mu + pm.HalfNormal("sd", 1) * pm.Normal("z", dims="site")
            mean = pm.Deterministic("level", level, dims="site")[self.group] + slope * self.x
            pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=self.y)
        return model

    def _integrated(self, rows):
        """On the grid: the log density, and the mean and precision of (mu, slope)."""
        columns = np.column_stack([np.ones(len(rows)), self.x[rows], self.y[rows]])
        sums = np.eye(self.group.max() + 1)[self.group[rows]].T @ columns
        sd, sigma = (v[..., None] for v in np.meshgrid(self.sds, self.sigmas, indexing="ij"))
        total = sigma**2 + sums[:, 0] * sd**2
        pooled = np.tensordot(sd**2 / total, sums[:, :, None] * sums[:, None], 1)
        gram = (columns.T @ columns - pooled) / sigma[..., None] ** 2
        precision = gram[..., :2, :2] + np.eye(2) / 25
        mean = np.linalg.solve(precision, gram[..., :2, 2:])[..., 0]
        misfit = gram[..., 2, 2] - np.sum(mean * gram[..., :2, 2], axis=-1)
        spread = np.log(total / sigma**2).sum(axis=-1) + np.linalg.slogdet(25 * precision)[1]
        spread += len(rows) * np.log(2 * np.pi * sigma[..., 0] ** 2)
        return -(misfit + spread + (sd**2 + sigma**2)[..., 0]) / 2, mean, precision

    def log_evidence(self, rows):
        """Up to a constant."""
        return special.logsumexp(self._integrated(rows)[0])

    def slope(self, rows):
        heights, mean, _ = self._integrated(rows)
        return np.sum(special.softmax(heights) * mean[..., 1])

    def trace(self, rng, draws=1000):
        """Exact draws, each of which is held for a geometric time."""
        heights, means, precisions = self._integrated(np.arange(len(self.y)))
        flags = rng.random((4, draws)) < 0.8
        flags[:, 0], count = True, flags.size
        cells = np.unravel_index(
            rng.choice(heights.size, count, p=special.softmax(heights).ravel()), heights.shape
        )
        sd, sigma = (
            grid[at] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, count)
            for grid, at in zip((self.sds, self.sigmas), cells, strict=True)
        )
        roots = np.linalg.cholesky(np.linalg.inv(precisions[cells]))
        mu, slope = (means[cells] + (roots @ rng.normal(size=(count, 2, 1)))[..., 0]).T
        member = np.eye(self.group.max() + 1)[self.group]
        left = (self.y - mu[:, None] - slope[:, None] * self.x) @ member
        precision = 1 + member.sum(axis=0) * (sd / sigma)[:, None] ** 2
        z = (
            left * (sd / sigma**2)[:, None] / precision
            + rng.normal(size=left.shape) / precision**0.5
        )
        held = (np.cumsum(flags) - 1).reshape(flags.shape)
        scalars = {"mu": mu[held], "slope": slope[held], "sd": sd[held], "sigma": sigma[held]}
        return trace_of(scalars | {"z": (["site"], z[held])}, flags, {"site": SITES})


def exact_tipping_point(probability, bounds, level=0.95):
    return optimize.brentq(lambda value: probability(value) - level, *bounds)


def above(regression, term, limit):
    """The probability that a coefficient of a `Regression` is above a limit."""
    return stats.norm.sf(limit, regression.mean[term], regression.sds[term])
