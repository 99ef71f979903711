import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_regen as rg
from tests import conjugate
from tests.models import eight_schools
from tests.synthetic import sticky_draws, trace_of


def test_eight_schools_at_default_settings(tmp_path):
    model = eight_schools()
    trace = rg.sample(model=model, cores=1, random_seed=0, quiet=True)
    found = rg.log_marginal_likelihood(trace, model=model)
    assert abs(found.estimate + 31.31135) < 4 * found.se < 0.08
    assert found.method == "regenerative"
    assert found.overlap > 0.5
    assert rg.log_marginal_likelihood(trace, model=model) == found
    found.to_netcdf(tmp_path / "found.nc")
    assert xr.load_dataset(tmp_path / "found.nc")["se"] == found.se
    with pytest.raises(ValueError, match="not the model that was sampled"):
        rg.log_marginal_likelihood(trace, model=eight_schools(tau_prior=pm.HalfNormal))


@pytest.mark.parametrize("indicators", [True, False])
def test_trace_with_no_stored_density(indicators):
    theta, flags = conjugate.exact_draws(np.random.default_rng(0), 0.0, 1.0, (2, 6000))
    trace = trace_of({"theta": theta}, flags if indicators else None)
    found = rg.log_marginal_likelihood(trace, model=conjugate.normal_means())
    assert abs(found.estimate - conjugate.log_marginal(0, 1)) < 4 * found.se < 0.02
    assert (found.method == "regenerative") == indicators


@pytest.mark.slow
def test_priors_alone_integrate_to_one():
    with pm.Model() as model:
        pm.Dirichlet("shares", [1, 2, 3])
        pm.VonMises("angle", 3.0, 0.5)
        pm.Poisson("count", 3)
        pm.ZeroSumNormal("effects", shape=3)
        pm.Uniform("inner", 0, pm.Gamma("top", 3, 1))
    rng = np.random.default_rng(0)
    top, effects = rng.gamma(3, size=(1, 6000)), rng.normal(size=(1, 6000, 3))
    draws = {
        "shares": rng.dirichlet([1, 2, 3], (1, 6000)),
        "angle": rng.vonmises(3.0, 0.5, (1, 6000)),
        "count": rng.poisson(3, (1, 6000)),
        "effects": effects - effects.mean(axis=2, keepdims=True),
        "top": top,
        "inner": rng.uniform(0, top),
    }
    found = rg.log_marginal_likelihood(trace_of(draws, np.ones((1, 6000), bool)), model=model)
    assert abs(found.estimate) < 4 * found.se < 0.06


def test_bayes_factor_between_models_with_different_parameters():
    with pm.Model() as pooled:
        pm.Normal("y", pm.Normal("mu", 0, 2), 1, observed=conjugate.Y)
    values, flags = sticky_draws(np.random.default_rng(0))
    trace = trace_of({"mu": conjugate.Y.sum() / 4.25 + values / np.sqrt(4.25)}, flags)
    other = conjugate.exact_trace(np.random.default_rng(1), draws=3000, chains=1)
    factor = rg.bayes_factor(trace, other, model=[pooled, conjugate.normal_means()])
    exact = conjugate.log_marginal(0, 1) - stats.multivariate_normal.logpdf(
        conjugate.Y, cov=np.eye(4) + 4
    )
    assert abs(factor.log_estimate - exact) < 4 * factor.log_se < 0.08


def test_improper_and_cut_priors():
    values, flags = sticky_draws(np.random.default_rng(0), shape=(2,))
    trace = trace_of({"x": np.sort(values)}, flags)
    with pm.Model():
        pm.Normal("y", pm.Flat("x", shape=2), observed=[0, 0])
        with pytest.raises(ValueError, match="prior of x is improper"):
            rg.log_marginal_likelihood(trace)
    with pm.Model():
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        found = rg.log_marginal_likelihood(trace)
    assert abs(found.estimate) < 4 * found.se
    assert found.corrections == ["x is cut by the transform ordered: +0.693147 on the log scale"]
