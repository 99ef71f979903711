"""Models with discrete variables, of the three kinds that PyMC's own examples have."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def change_point(years=111):
    rng = np.random.default_rng(0)
    time = np.arange(years)
    counts = rng.poisson(np.where(time < 0.36 * years, 3.1, 0.9))
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, years - 1)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("counts", pt.switch(switch >= time, early, late), observed=counts)
    return model


def labelled_mixture(rows=200):
    rng = np.random.default_rng(0)
    centres = np.array([-4.0, 0.0, 4.0])
    y = rng.normal(rng.choice(centres, rows, p=[0.3, 0.3, 0.4]))
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.ones(3))
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", centres, 3, transform=ordered, initval=centres)
        labels = pm.Categorical("labels", shares, shape=rows)
        pm.Normal("y", means[labels], pm.HalfNormal("sigma", 2), observed=y)
    return model


def spike_and_slab(rows=100, predictors=20):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, predictors))
    y = rng.normal(x[:, :4] @ [1.0, -0.6, 0.3, 0.2])
    with pm.Model() as model:
        included = pm.Bernoulli("included", pm.Beta("share", 1, 3), shape=predictors)
        beta = included * pm.Normal("slab", shape=predictors)
        mean = pm.Normal("intercept", 0, 2) + x @ beta
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


DISCRETE_SET = {b.__name__: b for b in (change_point, labelled_mixture, spike_and_slab)}
