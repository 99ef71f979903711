"""Models of the kinds that PyMC users bring, on posteriordb's data (Magnusson et al.)."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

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


def correlated_slopes():
    data = load_data("radon_mn")
    county, scales = data["county_idx"] - 1, pm.Exponential.dist(1)
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=scales)
        mean = pm.Normal("mean", 0, 5, shape=2)
        effects = mean + (root @ pm.Normal("z", shape=(2, int(data["J"])))).T
        level = effects[county, 0] + effects[county, 1] * data["floor_measure"]
        pm.Normal("y", level, pm.Exponential("sigma", 1), observed=data["log_radon"])
    return model


def hsgp():
    data = load_data("mcycle_gp")

    def process(name, basis, frequencies):
        sd = pm.HalfStudentT(f"sd_{name}", nu=3, sigma=36)
        length = pm.InverseGamma(f"length_{name}", 1.124909, 0.0177)
        spectrum = np.sqrt(2 * np.pi) * length * pt.exp(-0.5 * length**2 * frequencies[:, 0] ** 2)
        return basis @ (sd * pt.sqrt(spectrum) * pm.Normal(f"z_{name}", shape=len(frequencies)))

    with pm.Model() as model:
        f = process("f", data["Xgp_1"], data["slambda_1"])
        g = process("g", data["Xgp_sigma_1"], data["slambda_sigma_1"])
        a, b = pm.StudentT("a", nu=3, mu=-13, sigma=36), pm.StudentT("b", nu=3, mu=0, sigma=10)
        pm.Normal("Y", a + f, pt.exp(b + g), observed=data["Y"])
    return model


def horseshoe():
    data = load_data("ovarian")
    x = data["x"][:, :200]
    with pm.Model() as model:
        tau, local = pm.HalfCauchy("tau", 0.02), pm.HalfCauchy("local", 1, shape=x.shape[1])
        slab = 4 * pm.InverseGamma("slab", 2, 2)
        scale = tau * pt.sqrt(slab * local**2 / (slab + tau**2 * local**2))
        beta = scale * pm.Normal("z", shape=x.shape[1])
        pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 5) + x @ beta, observed=data["y"])
    return model


def hmm():
    def forward(emission, before, log_moves):
        return pt.logsumexp(before[:, None] + log_moves, axis=0) + emission

    y = load_data("hmm_example")["y"]
    with pm.Model() as model:
        moves = pm.Dirichlet("moves", np.ones(2), shape=(2, 2))
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", [3, 10], 1, transform=ordered, initval=np.array([3.0, 10.0]))
        emissions = pm.logp(pm.Normal.dist(means, 1), y[:, None])
        states = pytensor.scan(
            forward, emissions[1:], emissions[0], pt.log(moves), return_updates=False
        )
        pm.Potential("y", pt.logsumexp(states[-1]))
    return model


def network():
    data = wells_data(300)
    x = data["X"][:, 1:3] - data["X"][:, 1:3].mean(axis=0)
    with pm.Model() as model:
        hidden = pt.tanh(x @ pm.Normal("inner", shape=(2, 5)) + pm.Normal("bias", shape=5))
        pm.Bernoulli("y", logit_p=hidden @ pm.Normal("outer", shape=5), observed=data["y"])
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


EVERYDAY_SET = {
    build.__name__: build
    for build in (
        correlated_slopes, hsgp, horseshoe, hmm, election, lsat, level_and_season, network
    )
}  # fmt: skip
