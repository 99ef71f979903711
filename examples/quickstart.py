"""Sample the eight schools model once, then ask what another prior would have given.

The data are the estimated effects of coaching in eight schools (Rubin 1981).
"""

import pandas as pd
import pymc as pm

import pymc_regen as rg

EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]


def eight_schools(tau_prior):
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu = pm.Normal("mu", 0, 5)
        tau = tau_prior("tau")
        z = pm.Normal("z", dims="school")
        theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        pm.Normal("y", theta, ERRORS, observed=EFFECTS, dims="school")
    return model


def show(title, table):
    columns = ["mean", "sd", "mcse_mean", "mcse_sd", "ess", "tours", "r_hat", "pareto_k", "warning"]
    with pd.option_context("display.precision", 3, "display.max_colwidth", 60):
        print(f"\n{title}\n{table.filter(columns).round({'ess': 0}).to_string()}")


def main():
    model = eight_schools(lambda name: pm.HalfCauchy(name, 5))
    other_model = eight_schools(lambda name: pm.HalfNormal(name, 3))

    idata = rg.sample(2000, model=model, random_seed=1)
    sampled = rg.summary(idata, var_names="~z")
    show("Sampled, with tau ~ half-Cauchy(5)", sampled)

    other = rg.reweight(idata, other_model, model=model)
    reweighted = rg.summary(other, var_names="~z")
    show("Reweighted to tau ~ half-normal(3), without sampling again", reweighted)

    factor = rg.bayes_factor(idata, other_model, model=model)
    print(f"\n{factor}")
    return sampled, reweighted, factor


if __name__ == "__main__":
    main()
