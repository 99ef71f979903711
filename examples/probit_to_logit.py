"""A logistic regression from a probit chain (Tan, Doss and Hobert 2015, section 3).

    python examples/probit_to_logit.py

Under a flat prior the probit model has a chain that is known to mix well, and the authors note that
a normal prior on the logistic model gives the weights more than two moments. That makes the errors
valid in a long enough run. But logistic coefficients are about 1.65 times probit ones, which is
out of an ordinary run's reach. Rescale them yourself, or let ``rg.what_if`` move them.
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_regen as rg

PRIOR_SD = 2.0
_rng = np.random.default_rng(0)
DOSE = _rng.standard_normal(200)
CURED = _rng.logistic(size=200) < 0.5 + DOSE


def regression(logistic, scale=1.0):
    """The coefficients are ``scale`` times the free variable."""
    with pm.Model(coords={"term": ["intercept", "dose"]}) as model:
        if logistic:
            free = pm.Normal("free", 0, PRIOR_SD / scale, dims="term")
        else:
            free = pm.Flat("free", dims="term")
        b = pm.Deterministic("b", scale * free, dims="term")
        link = pm.math.invlogit if logistic else pm.math.invprobit
        pm.Bernoulli("cured", link(b[0] + b[1] * DOSE), observed=CURED)
    return model


def three_ways():
    """Summaries of the logistic model, all from one run of the probit model."""
    probit, logit = regression(logistic=False), regression(logistic=True)
    idata = rg.sample(model=probit, random_seed=2015, progressbar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rg.RegenWarning)  # The summaries have a column for them.
        answers = {
            "plain weights": rg.reweight(idata, logit, model=probit),
            "rescaled": rg.reweight(idata, regression(logistic=True, scale=1.65), model=probit),
            "what_if": rg.what_if(idata, logit, model=probit, random_seed=2015),
        }
        return {name: rg.summary(answer, var_names=["b"]) for name, answer in answers.items()}


if __name__ == "__main__":
    table = pd.concat(three_ways())
    print(table[["mean", "mcse_mean"]].assign(warned=table["warning"] != ""))
