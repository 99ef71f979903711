"""Do the errors of ``loo``, ``influence`` and ``tipping_point`` cover, and are reports fair?

Run ``python -m tests.benchmarks.validation_coverage [NAME ...]``. Each case is repeated on runs of
4 × 1,000 draws, and its nominal 95% interval is compared with the exact answer. ``halved`` is the
coverage with errors half as large, which must be far lower.

``fragile`` draws a regression's parameters from its own weak priors, and then its data. A claim on
the sign of the slope is well determined if the slope is over three posterior sds from zero.
"""

import argparse
import logging
import warnings
from functools import cache, partial

import numpy as np
import pymc as pm
from scipy import stats

import pymc_regen as rg
from pymc_regen._compat import USES_DATATREE
from pymc_regen._workflows.asking import asker
from tests.benchmarks.loo import poisson, radon
from tests.regression import Regression, X, Y
from tests.validation import Levels, Leverage, above, exact_tipping_point

OPTIONS = {"cores": 1, "progressbar": False}
BASE, OUTLIERS, LEVELS, FOLDS = Regression(), Leverage(), Levels.simulated(), np.arange(40) % 4


@cache
def once(function, *arguments):
    return function(*arguments)


def elpd(result, exact):
    return (
        (result.elpd if USES_DATATREE else result.elpd_loo) - exact
    ) / result.mcse, result.warning


def outliers(rng, exact, regenerative=True, **options):
    trace = OUTLIERS.trace(rng, regenerative=regenerative)
    return elpd(rg.loo(trace, model=once(OUTLIERS.model), **options, **OPTIONS), once(exact).sum())


def groups(rng):
    model = once(LEVELS.model)
    trace = rg.sample(model=model, chains=4, cores=1, random_seed=rng, quiet=True)
    return elpd(rg.loo(trace, model=model, by="site", **OPTIONS), once(by_group).sum())


def counts(rng):
    build, _, exact = once(poisson)
    trace = rg.sample(model=once(build), chains=4, cores=1, random_seed=rng, quiet=True)
    return elpd(rg.loo(trace, model=once(build), **OPTIONS), exact.sum())


def counties(rng):
    build, county, exact = once(radon)
    trace = rg.sample(model=once(build), chains=4, cores=1, random_seed=rng, quiet=True)
    return elpd(rg.loo(trace, model=once(build), by=county, **OPTIONS), exact.sum())


def by_group():
    return LEVELS.left_out(LEVELS.group)


def shift(rng, row):
    table = rg.influence(OUTLIERS.trace(rng), "beta", model=once(OUTLIERS.model), **OPTIONS)
    found, rows = table.loc[f"y[{row}]", "beta[1]"], np.arange(40)
    exact = OUTLIERS.posterior(np.delete(rows, row))[0] - OUTLIERS.posterior(rows)[0]
    return (found["shift"] - exact[1]) / found["mcse_shift"], bool(found["warning"])


def of_scale(scale):
    return above(Regression(scale), 1, 0.5)


def of_location(location):
    covariance = Regression(0.5).covariance
    mean = covariance @ (X[:30].T @ Y[:30] + location / 0.25)
    return stats.norm.sf(0.5, mean[1], covariance[1, 1] ** 0.5)


def tips(rng, law, bounds, probability):
    found = rg.tipping_point(
        BASE.trace(rng),
        lambda x: {"beta": law(x)},
        bounds,
        "beta[b$] > 0.5",
        model=once(BASE.model),
        points=4,
        **OPTIONS,
    )
    exact = once(exact_tipping_point, probability, bounds)
    return (found.estimate - exact) / found.se, bool(found.problems)


def weak_priors():
    with pm.Model() as model:
        mean = pm.Normal("level", 0, 10) + pm.Normal("slope", 0, 10) * X[:30, 1]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=pm.Data("data", Y[:30]))
    return model


def fragile(runs):
    model, verdicts, rng = weak_priors(), [], np.random.default_rng(0)
    while len(verdicts) < runs:
        level, slope, sigma = rng.normal(0, 10, 3)
        model["data"].set_value(rng.normal(level + slope * X[:30, 1], abs(sigma)))
        trace = rg.sample(model=model, chains=4, cores=1, random_seed=rng, quiet=True)
        draws = trace.posterior["slope"]
        if abs(draws.mean()) > 3 * draws.std():
            claim = "slope > 0" if draws.mean() > 0 else "slope < 0"
            report = rg.robustness(trace, claims=claim, model=model, defaults="prior", **OPTIONS)
            own = set(report.table.xs(claim, level="quantity")["verdict"])
            verdicts.append(["fails" in own, "undecided" in own, bool(report.problems)])
    shares = 100 * np.mean(verdicts, axis=0)
    print(
        f"fragile: {runs} reports; % fragile, undecided and warned: {shares.round(1)}", flush=True
    )


CASES = {
    "elpd, outliers": partial(outliers, exact=OUTLIERS.left_out),
    "elpd, groups, from rg.sample": groups,
    "elpd, counts, from rg.sample": counts,
    "elpd, radon by county, from rg.sample": counties,
    "tipping point, scale": partial(
        tips, law=partial(pm.Normal.dist, 0), bounds=(0.05, 2), probability=of_scale
    ),
    "tipping point, location": partial(
        tips, law=partial(pm.Normal.dist, sigma=0.5), bounds=(-7, 2), probability=of_location
    ),
    "elpd, 4 folds": partial(outliers, exact=partial(OUTLIERS.left_out, folds=FOLDS), folds=FOLDS),
    "elpd, the future": partial(outliers, exact=partial(OUTLIERS.ahead, 25), future=25),
    "elpd, outliers, by batch means": partial(
        outliers, exact=OUTLIERS.left_out, regenerative=False
    ),
    "influence of an outlier": partial(shift, row=0),
}


def keep_graphs():
    """Build each model's small graphs once, not in each run. No number depends on that."""
    build, kept = asker.observations_of, {}

    def observations_of(flat, name, draws):
        if flat not in kept:
            kept[flat] = build(flat, name, draws)
        return kept[flat]

    asker.observations_of, asker.PriorRatios = observations_of, cache(asker.PriorRatios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the beginnings of the cases to run")
    parser.add_argument("--runs", type=int, default=300)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    keep_graphs()
    wanted = tuple(options.names or [""])
    for name in (name for name in CASES if name.startswith(wanted)):
        z, warned = np.array([CASES[name](np.random.default_rng(s)) for s in range(options.runs)]).T
        covered, halved = (100 * np.mean(abs(z) < limit) for limit in (1.96, 0.98))
        print(
            f"{name}: {options.runs} runs, covered {covered:.1f}, halved {halved:.1f}, "
            f"warned {100 * warned.mean():.1f}, z {np.nanmean(z):.2f} ± {np.nanstd(z):.2f}",
            flush=True,
        )
    if "fragile".startswith(wanted):
        fragile(options.runs)


if __name__ == "__main__":
    main()
