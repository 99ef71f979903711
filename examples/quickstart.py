"""Sample the eight schools model once, then ask what other assumptions would have given.

The data are the estimated effects of coaching in eight schools (Rubin 1981).
"""

import pandas as pd
import pymc as pm

import pymc_regen as rg

EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]


def eight_schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, ERRORS, observed=EFFECTS, dims="school")
    return model


def student(mu, sigma):
    return pm.StudentT.dist(4, mu=mu, sigma=sigma)


def main():
    with eight_schools():
        idata = rg.sample(2000, random_seed=1)
        answers = {
            "the schools differ much more": rg.what_if(idata, {"tau": pm.Gamma.dist(16, 1)}),
            "the noise has heavy tails": rg.what_if(idata, {"y": student}),
            "school A is left out": rg.what_if(idata, drop={"y": ["A"]}),
        }
    for question, answer in answers.items():
        table = rg.shift(answer, ["mu", "tau", "theta"], coords={"school": ["A"]})
        columns = ["before", "after", "shift", "mcse_shift", "shift_in_sd", "warning"]
        with pd.option_context("display.precision", 3):
            print(f"\nWhat if {question}? (route: {answer.attrs['route']})\n{table[columns]}")
        print(rg.bayes_factor(answer))
    return idata, answers


if __name__ == "__main__":
    main()
