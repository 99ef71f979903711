"""One statistical check for every regenerative sampler, on targets with exact answers.

It shares no code with the package, so a mistake in the estimators cannot hide one in a sampler.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import integrate, stats

MEAN_TOLERANCE = 4.0
TOUR_TOLERANCE = 4.5  # wider, because dozens of statistics of the tours are compared
MIN_TOURS = 200
MIN_COINCIDENCES = 10  # fewer, and a rank statistic is far from normal


@dataclass(frozen=True)
class Target:
    """An unnormalised density on flat vectors, with ``{name: (function, exact mean)}``."""

    size: int
    logp_batch: Callable
    exact: Mapping

    def logp(self, x):
        return float(self.logp_batch(np.asarray(x)[None])[0])


def exact_by_quadrature(logpdf, lower, upper):
    """Mean, second moment and three probabilities of an unnormalised scalar density."""
    grid = np.linspace(lower, upper, 200_001)
    log_density = logpdf(grid)
    density = np.exp(log_density - log_density.max())
    density /= integrate.trapezoid(density, grid)
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    exact = {
        "x": (np.ravel, integrate.trapezoid(grid * density, grid)),
        "x^2": (lambda x: np.ravel(x) ** 2, integrate.trapezoid(grid**2 * density, grid)),
    }
    for share in (0.1, 0.5, 0.9):
        quantile = np.interp(share, cdf, grid)
        exact[f"x < q{share}"] = (lambda x, quantile=quantile: np.ravel(x) < quantile, share)
    return exact


def scalar_target(logpdf, lower, upper):
    """A one-dimensional target whose mass outside [lower, upper] is negligible."""
    return Target(1, lambda X: logpdf(X[:, 0]), exact_by_quadrature(logpdf, lower, upper))


def normal_target(mean, cov):
    """A multivariate normal, without its normalising constant."""
    mean, cov = np.atleast_1d(mean).astype(float), np.atleast_2d(cov).astype(float)
    precision = np.linalg.inv(cov)

    def distance(X):
        return np.sum((X - mean) @ precision * (X - mean), axis=1)

    exact = {
        "first": (lambda X: X[:, 0], mean[0]),
        "last": (lambda X: X[:, -1], mean[-1]),
        "first * last": (lambda X: X[:, 0] * X[:, -1], cov[0, -1] + mean[0] * mean[-1]),
        "distance": (distance, len(mean)),
        "tail": (lambda X: distance(X) > stats.chi2.isf(0.1, len(mean)), 0.1),
    }
    return Target(len(mean), lambda X: -0.5 * distance(X), exact)


@dataclass(frozen=True)
class Report:
    """Departures in standard errors: from the exact means, from independence, from likeness."""

    tours: int
    law: dict
    independent: dict
    alike: dict

    def failures(self, check):
        tolerance = MEAN_TOLERANCE if check == "law" else TOUR_TOLERANCE
        return {name: z for name, z in getattr(self, check).items() if not abs(z) <= tolerance}


def examine(draws, regeneration, exact):
    """Measure a run. Arguments are those of `check_run`."""
    regeneration = np.asarray(regeneration, dtype=bool)
    assert regeneration[..., 0].all(), "the first draw does not start a tour"
    chain_axes = regeneration.ndim

    def flatten(values):
        values = np.asarray(values)
        return values.reshape(regeneration.size, *values.shape[chain_axes:])

    if isinstance(draws, Mapping):
        draws = {name: flatten(values) for name, values in draws.items()}
    else:
        draws = flatten(draws)

    starts = np.flatnonzero(regeneration)
    assert len(starts) >= MIN_TOURS, f"{len(starts)} tours are too few to judge by"
    ends = np.append(starts[1:], regeneration.size)
    lengths = ends - starts
    whole = ends % regeneration.shape[-1] != 0  # a chain's last tour may be cut short

    law, features = {}, {}
    for name, (function, mean) in exact.items():
        values = np.asarray(function(draws), dtype=float).reshape(regeneration.size)
        sums = np.add.reduceat(values, starts)
        error = np.linalg.norm(sums - values.mean() * lengths) / regeneration.size
        law[name] = (values.mean() - mean) / error if error > 0 else np.inf
        features[name] = {"first": values[starts], "last": values[ends - 1], "mean": sums / lengths}

    pairs = {"length, next length": (lengths, lengths)}
    singles = {"length": lengths}
    for name, feature in features.items():
        feature["length"] = lengths
        for before, after in product(("last", "mean", "length"), ("first", "length")):
            if (before, after) != ("length", "length"):
                pairs[f"{name}: {before}, next {after}"] = (feature[before], feature[after])
        pairs[f"{name}: mean, next mean"] = (feature["mean"], feature["mean"])
        singles |= {f"{name}: {part}": feature[part] for part in ("first", "mean")}

    # Chains that were tuned apart have tours of their own kind, so each is compared with itself.
    chain = starts // regeneration.shape[-1]
    chains = [np.flatnonzero(whole & (chain == index)) for index in np.unique(chain)]

    def combined(a, b, lag):
        scores = [_rank_z(a[tours[: len(tours) - lag]], b[tours[lag:]]) for tours in chains]
        return sum(scores) / np.sqrt(len(scores))

    return Report(
        len(starts),
        law,
        {name: combined(a, b, 1) for name, (a, b) in pairs.items()},
        {name: combined(starts, values, 0) for name, values in singles.items()},
    )


def check_run(draws, regeneration, exact, *, adapted=False):
    """Assert that a run has the right stationary law, and tours that are independent and alike.

    ``regeneration`` has shape (draw,) or (chain, draw). ``draws`` is an array, or a mapping of
    arrays, with the same leading shape. ``exact`` maps a name to ``(function, exact mean)``; the
    function takes the draws, chains joined, and gives one value a draw. The tours of an
    ``adapted`` run are neither independent nor alike, so only its law is checked.
    """
    report = examine(draws, regeneration, exact)
    assert not (found := report.failures("law")), f"wrong stationary law: {found}"
    if not adapted:
        assert not (found := report.failures("independent")), f"tours are dependent: {found}"
        assert not (found := report.failures("alike")), f"tours are not alike: {found}"
    return report


def check_trace(trace, exact, *, adapted=False):
    """`check_run` on a trace. Each function takes ``{variable: array}``."""
    posterior = trace["posterior"]
    draws = {name: posterior[name].values for name in posterior.data_vars}
    return check_run(draws, trace["sample_stats"]["regeneration"].values, exact, adapted=adapted)


def _rank_z(a, b):
    """Spearman's correlation in standard errors; 0 where ties leave too little to compare."""
    if len(a) < MIN_COINCIDENCES:
        return 0.0
    varying = [1 - np.unique(x, return_counts=True)[1].max() / len(x) for x in (a, b)]
    if len(a) * varying[0] * varying[1] < MIN_COINCIDENCES:
        return 0.0
    return float(np.corrcoef(stats.rankdata(a), stats.rankdata(b))[0, 1] * np.sqrt(len(a) - 1))
