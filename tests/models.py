"""The benchmark set as PyMC models. All but two need posteriordb's data (Magnusson et al.)."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def _posteriordb():
    folder = os.environ.get("POSTERIORDB")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set POSTERIORDB to a folder with posteriordb's data/ and reference/")
    return Path(folder)


def load_data(name):
    with zipfile.ZipFile(_posteriordb() / "data" / f"{name}.json.zip") as archive:
        member = next(n for n in archive.namelist() if n.endswith(".json"))
        return {key: np.asarray(v) for key, v in json.loads(archive.read(member)).items()}


REFERENCES = {
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "arK": "arK-arK",
    "diamonds": "diamonds-diamonds",
    "gp_pois_regr": "gp_pois_regr-gp_pois_regr",
    "kidiq": "kidiq-kidscore_momiq",
}


def reference(name):
    """{label as in az.summary: (mean, its Monte Carlo error)} from long Stan runs."""
    stored = json.loads((_posteriordb() / "reference" / f"{REFERENCES[name]}.json").read_text())

    def from_zero(label):
        base, _, index = label.partition("[")
        return f"{base}[{int(index[:-1]) - 1}]" if index else base

    rows = zip(stored["names"], stored["mean_value"], stored["mcse_mean"], strict=True)
    return {from_zero(label): (mean, error) for label, mean, error in rows}


def eight_schools(centred=False, tau_prior=None):
    """``tau_prior`` takes the variable's name; the default is half-Cauchy(5)."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5)
        tau = tau_prior("tau") if tau_prior else pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
    return model


def _ark():
    data = load_data("arK")
    order, y = int(data["K"]), data["y"]
    lags = np.column_stack([y[order - k : len(y) - k] for k in range(1, order + 1)])
    alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=order)
    pm.Normal("y", alpha + pt.dot(lags, beta), pm.HalfCauchy("sigma", 2.5), observed=y[order:])


def _diamonds():
    data = load_data("diamonds")
    x = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    b = pm.Normal("b", 0, 1, shape=x.shape[1])
    intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    pm.Normal("Y", intercept + pt.dot(x, b), sigma, observed=data["Y"])


def _gp_pois_regr():
    data = load_data("gp_pois_regr")
    x = data["x"].astype(float)
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    cov = alpha**2 * pt.exp(-0.5 * (x[:, None] - x) ** 2 / rho**2) + 1e-10 * np.eye(len(x))
    f = pm.Deterministic("f", pt.linalg.cholesky(cov) @ pm.Normal("f_tilde", shape=len(x)))
    pm.Poisson("k", pt.exp(f), observed=data["k"])


def _kidiq():
    data = load_data("kidiq")
    beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
    pm.Normal("kid_score", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])


def _radon(name):
    data = load_data(name)
    county, effects = data["county_idx"] - 1, []
    for part in "ab":
        mean, scale = pm.Normal(f"mu_{part}", 0, 10), pm.HalfNormal(f"sigma_{part}", 1)
        effects.append(mean + scale * pm.Normal(f"z_{part}", shape=int(data["J"])))
    level = effects[0][county] + effects[1][county] * data["floor_measure"]
    pm.Normal("log_radon", level, pm.HalfNormal("sigma_y", 1), observed=data["log_radon"])


def _irt_2pl():
    y = load_data("irt_2pl")["y"]
    theta = pm.Normal("theta", 0, pm.HalfCauchy("sigma_theta", 2), shape=y.shape[1])
    a = pm.LogNormal("a", 0, pm.HalfCauchy("sigma_a", 2), shape=len(y))
    b = pm.Normal("b", pm.Normal("mu_b", 0, 5), pm.HalfCauchy("sigma_b", 2), shape=len(y))
    pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=y)


def _wells():
    data = load_data("wells_data")
    logit = pm.Flat("alpha") + pm.Flat("beta") * data["dist"] / 100
    pm.Bernoulli("switched", logit_p=logit, observed=data["switched"])


def _dugongs():
    data = load_data("dugongs_data")
    alpha, beta = pm.Normal("alpha", 0, 100), pm.Normal("beta", 0, 100)
    gamma, tau = pm.Uniform("gamma", 0, 1), pm.Gamma("tau", 0.001, 0.001)
    pm.Normal("Y", alpha - beta * gamma ** data["x"], tau=tau, observed=data["Y"])


def _stochastic_volatility():
    rng = np.random.default_rng(0)
    log_variance = np.cumsum(0.15 * rng.standard_normal(500))
    returns = np.exp(log_variance / 2) * rng.standard_t(10, 500)
    step = pm.Exponential("step", 10)
    h = pm.GaussianRandomWalk("h", sigma=step, init_dist=pm.Normal.dist(0, 10), shape=500)
    pm.StudentT("returns", nu=pm.Exponential("nu", 0.1), sigma=pt.exp(h / 2), observed=returns)


_BUILDERS = {
    "arK": _ark,
    "diamonds": _diamonds,
    "gp_pois_regr": _gp_pois_regr,
    "kidiq": _kidiq,
    "radon_mn": lambda: _radon("radon_mn"),
    "radon_all": lambda: _radon("radon_all"),
    "irt_2pl": _irt_2pl,
    "wells": _wells,
    "dugongs": _dugongs,
    "stochastic_volatility": _stochastic_volatility,
}
BENCHMARK_SET = ("eight_schools", "eight_schools_centred", *_BUILDERS)


def benchmark_model(name):
    if name.startswith("eight_schools"):
        return eight_schools(centred=name.endswith("_centred"))
    with pm.Model() as model:
        _BUILDERS[name]()
    return model
