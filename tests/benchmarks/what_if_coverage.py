"""How often the intervals of ``rg.what_if`` hold exact answers, on each route.

Run ``python -m tests.benchmarks.what_if_coverage [CASE ...]``. Each replication has a new base run
of 4 × 1,000 draws: an exact autoregressive chain that regenerates at half of its draws. The table
gives the coverage of nominal 95% intervals for the first scalar's mean and shift and for the log
Bayes factor, the share of replications with a warning in any of them, and the routes taken.
"""

import argparse
import logging
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_regen as rg
from tests.regression import Regression, by_quadrature, gridded_trace

GRID, CELL = np.linspace(-14, 14, 14001), 0.002
DATA = np.array([0.3, 1.1, -0.4, 0.2, 4.0])


def regression(sd, route):
    base, target = Regression(), Regression(sd=sd)
    exact = target.mean[0], target.mean[0] - base.mean[0], target.log_evidence - base.log_evidence
    return base.model(), base.trace, {"changes": {"sd": sd}, "route": route}, exact


def location(changes, log_target, route, prior_sd=2.0, noise=1.0, x=GRID, cell=CELL):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, prior_sd), noise, observed=DATA)
    log_base = stats.norm.logpdf(GRID, 0, prior_sd) + normal_likelihood(noise)
    before, after = by_quadrature(GRID, log_base, CELL), by_quadrature(x, log_target, cell)
    exact = after[0], after[0] - before[0], after[1] - before[1]
    return (
        model,
        lambda rng: gridded_trace(rng, "x", GRID, log_base),
        {"changes": changes, "route": route},
        exact,
    )


def normal_likelihood(noise):
    return sum(stats.norm.logpdf(y, GRID, noise) for y in DATA)


def logistic_prior(loc, scale, route):
    log_target = stats.logistic.logpdf(GRID, loc, scale) + normal_likelihood(1)
    return location({"x": pm.Logistic.dist(loc, scale)}, log_target, route)


def student_noise(route):
    x, z = np.meshgrid(GRID[::20], np.linspace(-6, 6, 121))
    log_target = stats.norm.logpdf(x, 0, 2) + stats.norm.logpdf(z)
    log_target += sum(stats.t.logpdf(y - x, np.exp(1 + z / 2)) for y in DATA)
    changes = {"y": lambda mu: pm.StudentT.dist(pm.LogNormal("nu", 1, 0.5), mu=mu, sigma=1)}
    return location(changes, log_target, route, x=x, cell=20 * CELL * 0.1)


def second_mode(route):
    prior = np.logaddexp(*(stats.norm.logpdf(GRID, m, 0.5) for m in (0, 6))) - np.log(2)
    changes = {"x": pm.NormalMixture.dist([0.5, 0.5], [0, 6], 0.5)}
    return location(changes, prior + normal_likelihood(8), route, prior_sd=0.5, noise=8.0)


CASES = {
    "weights: regression": lambda: regression(0.7, "weights"),
    "move: regression": lambda: regression(0.1, "move"),
    "move: logistic prior": lambda: logistic_prior(-1.5, 0.15, "move"),
    "move: Student-t noise, new ν": lambda: student_noise("move"),
    "sample: regression": lambda: regression(0.1, "sample"),
    "auto: between weights and move": lambda: regression(0.39, "auto"),
    "auto: Student-t noise, new ν": lambda: student_noise("auto"),
    "auto: a second mode": lambda: second_mode("auto"),
}


def replicate(case, count):
    (model, run, question, exact), rows, routes = case(), [], Counter()
    for seed in range(count):
        result = rg.what_if(
            run(np.random.default_rng(seed)), model=model, progressbar=False, **question
        )
        name = model.free_RVs[0].name
        after, change = rg.summary(result, name).iloc[0], rg.shift(result, name).iloc[0]
        factor = rg.bayes_factor(result)
        limits = (
            after[["mean_lb", "mean_ub"]],
            change[["shift_lb", "shift_ub"]],
            factor.log_interval,
        )
        covered = [low <= truth <= high for (low, high), truth in zip(limits, exact, strict=True)]
        rows.append([*covered, bool(after["warning"] or change["warning"] or factor.problems)])
        routes[result.attrs["route"]] += 1
    shares = 100 * np.mean(rows, axis=0)
    return dict(
        zip(["mean", "shift", "log factor", "warned"], shares.round(1).tolist(), strict=True)
    ) | {"routes": dict(routes)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the beginnings of the cases' names")
    parser.add_argument("--replications", type=int, default=300)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    results = {}
    for name, case in CASES.items():
        if name.startswith(tuple(options.cases or [""])):
            results[name] = replicate(case, options.replications)
            print(name, results[name], flush=True)
    print(pd.DataFrame.from_dict(results, orient="index").to_string())


if __name__ == "__main__":
    main()
