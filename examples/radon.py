"""Radon in Minnesota homes (Gelman and Hill 2007): one run, and four questions.

The environment variable POSTERIORDB names a folder with posteriordb's ``data/radon_mn.json.zip``.
"""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_regen as rg


def load():
    with zipfile.ZipFile(Path(os.environ["POSTERIORDB"]) / "data/radon_mn.json.zip") as archive:
        member = next(name for name in archive.namelist() if name.endswith(".json"))
        return {key: np.asarray(value) for key, value in json.loads(archive.read(member)).items()}


def radon(data):
    with pm.Model(coords={"county": np.arange(data["J"])}) as model:
        mu, slope = pm.Normal("mu", 0, 5), pm.Normal("slope", 0, 5)
        level = mu + pm.HalfNormal("sd", 1) * pm.Normal("z", dims="county")[data["county_idx"] - 1]
        mean = level + slope * data["floor_measure"]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=data["log_radon"])
    return model


def main():
    data = load()
    largest = data["county_idx"] == np.bincount(data["county_idx"]).argmax()
    questions = {
        "sd had a vaguer prior": {"changes": {"sd": pm.HalfCauchy.dist(2.5)}},
        "we doubted the floor's effect": {"changes": {"slope": pm.Normal.dist(0, 0.1)}},
        "the noise had heavy tails": {
            "changes": {"y": lambda mu, sigma: pm.StudentT.dist(5, mu=mu, sigma=sigma)}
        },
        "the largest county were left out": {"drop": {"y": largest}},
    }
    with radon(data):
        idata = rg.sample(chains=4, random_seed=1)
        for question, change in questions.items():
            answer = rg.what_if(idata, **change)
            table = rg.shift(answer, "~z")[["before", "after", "shift", "mcse_shift", "warning"]]
            print(f"\nWhat if {question}?\n{table.round(4)}\n{rg.bayes_factor(answer)}")


if __name__ == "__main__":
    main()
