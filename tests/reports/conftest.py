import numpy as np
import pymc as pm
import pytest

import pymc_regen as rg
from tests.regression import Regression

HOSTILE = '<img src=x onerror="document.title=1">&amp; $x$ </svg>' + "long" * 20


@pytest.fixture(scope="session")
def run():
    base = Regression()
    return {"data": base.trace(np.random.default_rng(1)), "model": base.model()}


@pytest.fixture(scope="session")
def report(run):
    claims = {HOSTILE: "beta[b$] > 0.5", "contrast": lambda p: p["contrast"] > 0.2}
    claims |= {"untrue": "beta[<c>] > 0"}
    questions = {HOSTILE: {"beta": pm.Normal.dist(0, 0.1)}, "beta: moved up": None}
    questions["five rows"] = {"drop": {"y": np.arange(5)}}
    by = np.array(["<b>", "</table>", "δ"])[np.arange(30) % 3]
    return rg.robustness(**run, claims=claims, questions=questions, by=by, random_seed=7)
