"""A free-knot Poisson spline, as in Brockwell and Kadane (2005, section 4.2), on simulated counts.

    python examples/free_knot_spline.py [--draws N]

Three knots shape the peak, and the fourth lies to its left or to its right, so the posterior has
two modes. A random walk seldom passes between them; re-entry from the knots' prior often does.
"""

import argparse
import logging
import os

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from scipy import ndimage, special

import pymc_regen as rg

TIME = np.arange(100) / 99
POLYNOMIAL = TIME[:, None] ** np.arange(3)
TRUE_KNOTS = np.array([0.2, 0.37, 0.5, 0.63])
TRUE_COEFFICIENTS = np.array([2.7, -0.3, 1.4, 73.5, -410.1, 662.3, -376.0])
PRIOR_CONCENTRATION, PRIOR_SD = 3.0, 1e6
NAMES = ["peak", "spare_on_right"]


def simulate(seed=0):
    basis = np.hstack([POLYNOMIAL, np.maximum(TIME[:, None] - TRUE_KNOTS, 0) ** 3])
    return np.random.default_rng(seed).poisson(np.exp(basis @ TRUE_COEFFICIENTS))


def spline_model(counts):
    """The coefficients are their estimate given the knots, plus ``z`` standard errors.

    So a change of knots takes the coefficients along, as the paper's proposals do.
    """
    smooth = ndimage.gaussian_filter1d(counts.astype(float), 2, mode="nearest")
    with pm.Model() as model:
        knots = pm.Flat("knots", shape=4, initval=TRUE_KNOTS)
        z = pm.Flat("z", shape=7)
        gaps = pt.diff(pt.concatenate([[0.0], knots, [1.0]]))
        log_prior = (PRIOR_CONCENTRATION - 1) * pt.log(gaps).sum()
        pm.Potential("knots_prior", pt.switch(gaps.min() > 0, log_prior, -np.inf))

        # One step of weighted least squares from the smoothed counts stands in for the estimate.
        inside = pt.clip(knots, 0, 1)
        basis = pt.concatenate([POLYNOMIAL, pt.maximum(TIME[:, None] - inside, 0) ** 3], axis=1)
        root = pt.linalg.cholesky((basis.T * smooth) @ basis + 1e-8 * np.eye(7))
        score = basis.T @ (smooth * np.log(smooth) + counts - smooth)
        centre = pt.linalg.solve_triangular(root, score, lower=True)
        coefficients = pt.linalg.solve_triangular(root.T, centre + z, lower=False)
        jacobian = -pt.log(pt.diagonal(root)).sum()
        pm.Potential("prior", jacobian - pt.sum(coefficients**2) / (2 * PRIOR_SD**2))

        log_rate = basis @ coefficients
        pm.Poisson("counts", pt.exp(log_rate), observed=counts)
        pm.Deterministic("peak", pt.argmax(log_rate) / 99)
        pm.Deterministic("spare_on_right", 1.0 * (knots[0] > 0.35))
    return model


def dirichlet_logpdf(shares, concentration):
    constant = special.gammaln(5 * concentration) - 5 * special.gammaln(concentration)
    with np.errstate(divide="ignore"):
        return constant + (concentration - 1) * np.log(np.maximum(shares, 0)).sum(axis=-1)


class PriorReentry:
    """Knots from their prior, and coefficients from their normal approximation given the knots."""

    def sample(self, rng, n):
        gaps = rng.dirichlet(np.full(5, PRIOR_CONCENTRATION), n)
        return np.hstack([gaps.cumsum(axis=1)[:, :4], rng.standard_normal((n, 7))])

    def logpdf(self, points):
        gaps = np.diff(points[:, :4], prepend=0, append=1)
        normal = -((points[:, 4:] ** 2 + np.log(2 * np.pi)) / 2).sum(axis=1)
        return dirichlet_logpdf(gaps, PRIOR_CONCENTRATION) + normal


class Hastings(BlockedStep):
    """``propose(value, rng)`` gives a new value of one variable, and its log Hastings factor."""

    def __init__(self, vars, propose, logp):
        self.vars, self.propose, self.logp = vars, propose, logp
        self.rng = np.random.default_rng()

    def step(self, point):
        name = self.vars[0].name
        value, log_factor = self.propose(point[name], self.rng)
        proposal = point | {name: value}
        log_ratio = self.logp(proposal) - self.logp(point) + log_factor
        return proposal if -self.rng.standard_exponential() < log_ratio else point, [{}]


def shift_knots(knots, rng):
    shares = rng.dirichlet(np.full(5, 30.0))
    log_factor = dirichlet_logpdf(0.4 - shares, 30) - dirichlet_logpdf(shares, 30)
    return knots + np.cumsum(shares - 0.2)[:4], log_factor


def redraw_coefficients(z, rng):
    new = rng.standard_normal(7)
    return new, (new @ new - z @ z) / 2


def nudge_coefficients(z, rng):
    return z + 0.5 * rng.standard_normal(7), 0.0


def run_cases(counts, draws, seed=1):
    """Traces of the paper's kernel: alone, with regeneration, and with adaptation too."""
    with spline_model(counts) as model:
        knots, z = model.value_vars
        logp = model.compile_logp()

        def kernel():
            moves = [(knots, shift_knots), (z, redraw_coefficients), (z, nudge_coefficients)]
            return [Hastings([var], propose, logp) for var, propose in moves]

        # As in the paper, tours are made long, so that the kernel within them matters.
        reentry = PriorReentry()
        trials = reentry.sample(np.random.default_rng(seed), 1000)
        log_target = np.array([logp({"knots": x[:4], "z": x[4:]}) for x in trials])
        log_evidence = special.logsumexp(log_target - reentry.logpdf(trials)) - np.log(len(trials))
        log_k = log_evidence - np.log(10)

        rule = {"blocks": ["knots"], "components": 2, "kappa": 0.1, "zeta": 0.95}
        steps = {
            "original": kernel(),
            "regenerative": rg.Atom(kernel(), reentry, log_k=log_k),
            "adaptive": rg.Atom(kernel(), reentry, log_k=log_k, adapt=rule),
        }
        quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        return {
            case: pm.sample(draws, step=step, chains=1, random_seed=seed, **quiet)
            for case, step in steps.items()
        }


def describe(trace, batches=20):
    """Estimates, errors and sample precision per iteration (SPPI); batch means without tours."""
    posterior = xr.Dataset({name: trace.posterior[name] for name in NAMES})
    draws = posterior.sizes["draw"]
    if "sample_stats" in trace and "regeneration" in trace.sample_stats:
        errors = rg.mcse(trace, var_names=NAMES)
    else:
        means = posterior.coarsen(draw=draws // batches, boundary="trim").mean()
        errors = means.std(ddof=1) / np.sqrt(batches)
    table = pd.DataFrame(
        {
            "mean": [float(posterior[n].mean()) for n in NAMES],
            "se": [float(errors[n]) for n in NAMES],
        },
        NAMES,
    )
    return table.assign(SPPI=1 / (draws * table["se"] ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    quick = os.environ.get("PYMC_REGEN_QUICK") == "1"
    parser.add_argument("--draws", type=int, default=1000 if quick else 60_000)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    traces = run_cases(simulate(), parser.parse_args().draws)
    print(pd.concat({case: describe(trace) for case, trace in traces.items()}).round(5).to_string())
    for case, trace in traces.items():
        changes = np.abs(np.diff(trace.posterior["spare_on_right"])).sum()
        print(f"{case}: the first knot crossed 0.35, between the modes, {changes:.0f} times")


if __name__ == "__main__":
    main()
