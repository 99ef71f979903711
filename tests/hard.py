"""Posteriors that NUTS or a normal re-entry density gets wrong."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

LIGHT_MODE = 0.3


def two_modes():
    """Ten dimensions, with weight 0.3 on a narrow mode and 0.7 on a wide one."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=10)
        narrow = np.log(LIGHT_MODE) + pm.logp(pm.Normal.dist(-3, 0.6), x).sum()
        wide = np.log(1 - LIGHT_MODE) + pm.logp(pm.Normal.dist(4, 1.0), x).sum()
        pm.Potential("modes", pt.logaddexp(narrow, wide))
        pm.Deterministic("in_first", (x.mean() < 0).astype(float))
    return model


def label_switching():
    """A mixture whose two labellings are equally probable, by symmetry."""
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-3, 1, 30), rng.normal(3, 1, 60)])
    with pm.Model() as model:
        share, mu = pm.Uniform("share"), pm.Normal("mu", 0, 5, shape=2)
        pm.NormalMixture("y", w=pt.stack([share, 1 - share]), mu=mu, sigma=1, observed=y)
        pm.Deterministic("in_first", (mu[0] < mu[1]).astype(float))
    return model


def sparse_counts(groups=1998):
    """Group effects with Student-t priors and one small count each: skewed and heavy-tailed."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(np.minimum(rng.standard_t(4, groups), 5)))
    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 2), pm.HalfNormal("scale", 2)
        effect = pm.StudentT("effect", nu=4, mu=mean, sigma=scale, shape=groups)
        pm.Poisson("counts", pt.exp(effect), observed=counts)
    return model


def robust_effects(groups=1998):
    """Student-t effects seen through Student-t noise. Many have two modes; no fit overlaps."""
    rng = np.random.default_rng(0)
    y = rng.standard_t(3, groups) + rng.standard_t(3, groups)
    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 2), pm.HalfNormal("scale", 2)
        effect = pm.StudentT("effect", nu=3, mu=mean, sigma=scale, shape=groups)
        pm.StudentT("y", nu=3, mu=effect, sigma=1, observed=y)
    return model
