"""The dugongs study of Brockwell and Kadane (2005, section 4.1): what adaptation gains.

    python examples/dugongs.py [path/to/dugongs_data.json.zip] [--draws N] [--runs N]

Without a path, the data come from the posteriordb folder that POSTERIORDB names.
"""

import argparse
import json
import logging
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy import optimize, stats

import pymc_regen as rg

NAMES = ["alpha", "beta", "gamma", "variance"]
#: The paper's Table 2: median sample precision per iteration (SPPI).
PAPER = pd.DataFrame(
    {
        "A": [0.41, 5.28, 2.24, 3420.20],
        "B": [0.39, 6.03, 2.20, 6156.24],
        "C": [0.40, 5.79, 2.24, 5824.19],
        "D": [3.59, 13.59, 14.30, 11867.50],
    },
    index=NAMES,
)
PRIOR_SD, PRIOR_GAMMA = 100.0, 0.001
QUIET = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def load(path):
    """Ages and lengths, from posteriordb's JSON file, zipped or not."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            text = archive.read(next(n for n in archive.namelist() if n.endswith(".json")))
    else:
        text = Path(path).read_text()
    data = json.loads(text)
    return np.array(data["x"], dtype=float), np.array(data["Y"], dtype=float)


def growth_model(age, length):
    """No variable is transformed: the paper's sampler and mixtures work on the natural scale."""
    with pm.Model() as model:
        alpha, beta = pm.Normal("alpha", 0, PRIOR_SD), pm.Normal("beta", 0, PRIOR_SD)
        gamma = pm.Uniform("gamma", 0, 1, default_transform=None, initval=0.9)
        tau = pm.Gamma("tau", PRIOR_GAMMA, PRIOR_GAMMA, default_transform=None)
        pm.Deterministic("variance", 1 / tau)
        pm.Normal("length", alpha - beta * gamma**age, tau=tau, observed=length)
    return model


class GrowthStep(BlockedStep):
    def __init__(self, vars, age, length):
        self.vars, self.age, self.length = vars, age, length
        self.rng = np.random.default_rng()

    def squares(self, alpha, beta, gamma):
        residuals = self.length - alpha + beta * gamma**self.age
        return residuals @ residuals


class Conjugate(GrowthStep):
    """Draw alpha, beta and tau in turn from their full conditionals."""

    def step(self, point):
        decay, tau, n = point["gamma"] ** self.age, point["tau"], len(self.age)

        def coefficient(predictor, response):
            precision = tau * predictor @ predictor + PRIOR_SD**-2
            return self.rng.normal(tau * predictor @ response / precision, precision**-0.5)

        alpha = coefficient(np.ones(n), self.length + point["beta"] * decay)
        beta = coefficient(decay, alpha - self.length)
        rate = PRIOR_GAMMA + self.squares(alpha, beta, point["gamma"]) / 2
        drawn = {"alpha": alpha, "beta": beta, "tau": self.rng.gamma(PRIOR_GAMMA + n / 2) / rate}
        return point | {name: np.array(value) for name, value in drawn.items()}, [{}]


class UniformProposal(GrowthStep):
    """Metropolis-Hastings for gamma, with proposals from its prior."""

    def step(self, point):
        proposal = self.rng.random()
        old, new = (
            self.squares(point["alpha"], point["beta"], g) for g in (point["gamma"], proposal)
        )
        if -self.rng.standard_exponential() < point["tau"] * (old - new) / 2:
            point = point | {"gamma": np.array(proposal)}
        return point, [{}]


def log_k_for(log_weights, tour_length):
    """The constant that gives this mean tour length, from log π − log φ at draws of π."""

    def excess(log_k):
        return np.exp(np.minimum(0, log_k - log_weights)).mean() - 1 / tour_length

    return optimize.brentq(excess, log_weights.min() - 50, log_weights.max())


def run_cases(age, length, draws, tour_length, seed=1):
    """One trace for each case: A no regeneration, B poor re-entry, C good re-entry, D adaptive."""
    with growth_model(age, length) as model:
        alpha, beta, gamma, tau = model.value_vars

        def kernel():
            return [
                Conjugate([alpha, beta, tau], age, length),
                UniformProposal([gamma], age, length),
            ]

        traces = {"A": pm.sample(draws, step=kernel(), random_seed=seed, **QUIET)}

        # Case A is the pilot. The paper's 1,000 iterations hold only a few effective draws.
        names = [var.name for var in model.value_vars]
        pilot = np.column_stack([traces["A"].posterior[name][0] for name in names])
        pilot = pilot[:: max(1, draws // 5000)]
        logp = model.compile_logp()
        log_target = np.array([logp(dict(zip(names, row, strict=True))) for row in pilot])
        mean, cov = pilot.mean(axis=0), np.cov(pilot.T)
        good = stats.multivariate_normal(mean, cov)
        poor = stats.multivariate_normal(mean - 3 * np.sqrt(np.diag(cov)), cov)

        rule = {"blocks": ["gamma"], "components": 2, "kappa": 0.01, "zeta": 0.95}
        for case, reentry, adapt in [("B", poor, None), ("C", good, None), ("D", good, rule)]:
            log_k = log_k_for(log_target - reentry.logpdf(pilot), tour_length)
            step = rg.Atom(kernel(), reentry, log_k=log_k, adapt=adapt)
            # A short pilot may never come near the poor density, which is then refused.
            traces[case] = pm.sample(draws, tune=draws // 6, step=step, random_seed=seed, **QUIET)
    return traces


def precision_per_iteration(trace, batches=50):
    """SPPI, which is 1 / (draws × squared standard error); by batch means if there are no tours."""
    draws = trace.posterior.sizes["draw"]
    if "sample_stats" in trace and "regeneration" in trace.sample_stats:
        precisions = rg.ess(trace, var_names=NAMES, method="sppi")
        return [float(precisions[name]) for name in NAMES]
    pieces = [trace.posterior[n].coarsen(draw=draws // batches, boundary="trim") for n in NAMES]
    return [batches / (draws * float(piece.mean().var(ddof=1))) for piece in pieces]


def report(*runs):
    """Medians, as in the paper: one excursion towards gamma = 1 can cost a run a factor of ten."""
    tables = [{case: precision_per_iteration(t) for case, t in run.items()} for run in runs]
    each = pd.concat(pd.DataFrame(table, NAMES) for table in tables).groupby(level=0, sort=False)
    ours, traces = each.median(), runs[0]
    for table in (ours, paper := PAPER.copy()):
        table["D / A"] = table["D"] / table["A"]
    print("Sample precision per iteration")
    print(pd.concat({"here": ours, "paper": paper}, axis=1).round(2).to_string())
    if len(runs) > 1:
        print(f"\nThe best run's over the worst's\n{(each.max() / each.min()).round(1)}")
    tours = {case: int(traces[case].sample_stats["regeneration"].sum()) for case in "BCD"}
    print(f"\nTours of the first run: {tours}\n\nCase D")
    print(rg.summary(traces["D"], var_names=NAMES)[["mean", "mcse_mean", "warning"]].to_string())


def main():
    quick = os.environ.get("PYMC_REGEN_QUICK") == "1"
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    folder = Path(os.environ.get("POSTERIORDB", "."))
    parser.add_argument("data", nargs="?", type=Path, default=folder / "data/dugongs_data.json.zip")
    parser.add_argument("--draws", type=int, default=6000 if quick else 60_000)
    parser.add_argument("--tour-length", type=float, default=50 if quick else 650)
    parser.add_argument("--runs", type=int, default=1)
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"{options.data} not found: give the path of the data, or set POSTERIORDB")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    settings = *load(options.data), options.draws, options.tour_length
    report(*(run_cases(*settings, seed + 1) for seed in range(options.runs)))


if __name__ == "__main__":
    main()
