"""Models of the kinds that PyMC users bring, on posteriordb's data (Magnusson et al.)."""

import numpy as np
import pymc as pm

from examples.radon import radon as radon_model
from tests.models import load_data


def radon():
    return radon_model(load_data("radon_mn"))


def wells_data(rows=None):
    data = load_data("wells_data")
    x = np.column_stack(
        [1 + 0 * data["dist"], data["dist"] / 100, data["arsenic"], data["educ"] / 4]
    )
    return {"X": x[:rows], "y": data["switched"][:rows]}


def wells(rows=None):
    data = wells_data(rows)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=4)
        pm.Bernoulli("y", logit_p=pm.Data("X", data["X"]) @ beta, observed=data["y"])
    return model


def election():
    data = {name: v[:3000] for name, v in load_data("election88").items() if v.ndim}
    columns = [data["black"], data["female"], data["v_prev_full"], data["black"] * data["female"]]
    with pm.Model() as model:
        logit = pm.Normal("intercept", 0, 5) + np.column_stack(columns) @ pm.Normal(
            "b", 0, 5, shape=4
        )
        for name in ("age", "edu", "age_edu", "state", "region_full"):
            levels, index = np.unique(data[name], return_inverse=True)
            effect = pm.ZeroSumNormal(f"z_{name}", shape=len(levels))
            logit += pm.HalfNormal(f"sd_{name}", 1) * effect[index]
        pm.Bernoulli("y", logit_p=logit, observed=data["y"])
    return model


def lsat():
    data = load_data("lsat_data")
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0), axis=0)
    with pm.Model() as model:
        ability = pm.Normal("ability", shape=len(answers))
        alpha, beta = pm.Normal("alpha", 0, 100, shape=answers.shape[1]), pm.HalfNormal("beta", 100)
        pm.Bernoulli("y", logit_p=beta * ability[:, None] - alpha, observed=answers)
    return model


def level_and_season():
    data = load_data("uk_drivers")
    count, start = len(data["y"]), pm.Normal.dist(7.4, 1)
    inputs = np.column_stack([data[name] - data[name].mean() for name in "xw"])
    with pm.Model() as model:
        step = pm.HalfNormal("step", 0.1)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=count)
        season = pm.ZeroSumNormal("month", 0.2, shape=12)[np.arange(count) % 12]
        mean = level + season + inputs @ pm.Normal("b", shape=2)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 0.2), observed=data["y"])
    return model


def kidiq_with_a_switch():
    """Whether the mother's schooling belongs in the regression is a discrete variable."""
    data = load_data("kidiq")
    iq, school = ((v - v.mean()) / v.std() for v in (data["mom_iq"], data["mom_hs"]))
    with pm.Model() as model:
        mean = pm.Normal("a", 87, 20) + pm.Normal("b", 0, 10) * iq
        mean += pm.Bernoulli("included", 0.2) * pm.Normal("c", 0, 2) * school
        pm.Normal("y", mean, pm.HalfNormal("sigma", 30), observed=data["kid_score"])
    return model
