"""Models with large simulated data sets, whose fits take minutes."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit


def logistic(rows=200_000, columns=50):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    y = rng.random(rows) < expit(x @ rng.normal(0, 0.2, columns) - 1)
    with pm.Model() as model:
        logit = pm.Normal("intercept", 0, 2.5) + x @ pm.Normal("beta", shape=columns)
        pm.Bernoulli("y", logit_p=logit, observed=y)
    return model


def crossed(rows=150_000, levels=(9000, 1000)):
    rng = np.random.default_rng(0)
    indices = [rng.integers(count, size=rows) for count in levels]
    effects = [rng.normal(0, 0.5, count) for count in levels]
    y = 1 + effects[0][indices[0]] + effects[1][indices[1]] + rng.normal(size=rows)
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 5)
        for name, count, index in zip(("user", "item"), levels, indices, strict=True):
            mean += (pm.HalfNormal(f"sd_{name}") * pm.Normal(f"z_{name}", shape=count))[index]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def random_slopes(rows=50_000, groups=500):
    import bambi

    rng = np.random.default_rng(0)
    x, group = rng.normal(size=rows), rng.integers(groups, size=rows)
    intercepts, slopes = rng.normal(1, 0.5, groups), rng.normal(0.5, 0.3, groups)
    y = intercepts[group] + slopes[group] * x + rng.normal(size=rows)
    model = bambi.Model("y ~ x + (x | group)", pd.DataFrame({"y": y, "x": x, "group": group}))
    model.build()
    return model.backend.model


LARGE_SET = {build.__name__: build for build in (logistic, crossed, random_slopes)}
