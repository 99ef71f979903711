"""Every distribution and transform of PyMC, as a prior named x, at two or more parameter values."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions import transforms as tr

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # PyMC 5 calls the module experimental.
    import pymc.dims as pmd
    from pymc.dims.distributions import transforms as dim_tr

COORDS = {"a": [0, 1, 2], "b": [0, 1], "b2": [0, 1]}
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
TRIANGLE = 1 - np.eye(3, dtype=int)
COV = np.array([[1.0, 0.6], [0.6, 2.0]])
GRID = np.linspace(-1, 3, 9)
PARENT = partial(pm.Gamma, "parent", 9, 3)
normal, gamma = pm.Normal.dist, pm.Gamma.dist
with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    sum_to_1 = tr.sum_to_1


def drift(x, rate):
    return -rate * x, 0.5


#: Keyword arguments for the continuous scalar distributions, which `pymc.dims` takes too.
SCALAR = {
    "AsymmetricLaplace": [dict(kappa=0.5, mu=1, b=2), dict(kappa=2, mu=0, b=0.5)],
    "Beta": [dict(alpha=2, beta=3), dict(alpha=0.7, beta=1)],
    "Cauchy": [dict(alpha=0, beta=1), dict(alpha=2, beta=0.3)],
    "ChiSquared": [dict(nu=1), dict(nu=5)],
    "ExGaussian": [dict(mu=0, sigma=1, nu=2), dict(mu=1, sigma=0.5, nu=0.3)],
    "Exponential": [dict(lam=1), dict(lam=0.2)],
    "Gamma": [dict(alpha=0.5, beta=1), dict(alpha=4, beta=3)],
    "Gumbel": [dict(mu=0, beta=1), dict(mu=-1, beta=3)],
    "HalfCauchy": [dict(beta=1), dict(beta=4)],
    "HalfNormal": [dict(sigma=1), dict(sigma=0.3)],
    "HalfStudentT": [dict(nu=3, sigma=1), dict(nu=8, sigma=2)],
    "Interpolated": [dict(x_points=GRID, pdf_points=p) for p in (GRID**2, np.exp(-GRID))],
    "InverseGamma": [dict(alpha=1, beta=1), dict(alpha=5, beta=2)],
    "Kumaraswamy": [dict(a=2, b=3), dict(a=0.7, b=1)],
    "Laplace": [dict(mu=0, b=1), dict(mu=2, b=0.5)],
    "LogNormal": [dict(mu=0, sigma=1), dict(mu=-1, sigma=0.4)],
    "Logistic": [dict(mu=0, s=1), dict(mu=1, s=0.3)],
    "LogitNormal": [dict(mu=0, sigma=1), dict(mu=1, sigma=0.4)],
    "Moyal": [dict(mu=0, sigma=1), dict(mu=1, sigma=2)],
    "Normal": [dict(mu=0, sigma=1), dict(mu=2, sigma=0.5)],
    "NormalMixture": [dict(w=[p, 1 - p], mu=[0, 2], sigma=[1, p]) for p in (0.5, 0.2)],
    "Pareto": [dict(alpha=1, m=0.5), dict(alpha=3, m=0.1)],
    "Rice": [dict(nu=1, sigma=1), dict(nu=2, sigma=0.6)],
    "SkewNormal": [dict(mu=0, sigma=1, alpha=3), dict(mu=1, sigma=2, alpha=-1)],
    "SkewStudentT": [dict(a=2, b=3, mu=0, sigma=1), dict(a=5, b=1, mu=1, sigma=2)],
    "StudentT": [dict(nu=3, mu=0, sigma=1), dict(nu=8, mu=1, sigma=2)],
    "Triangular": [dict(lower=0, c=0.5, upper=1), dict(lower=-1, c=2, upper=3)],
    "TruncatedNormal": [dict(mu=0, sigma=1, lower=0), dict(mu=1, sigma=2, lower=-1, upper=2)],
    "Uniform": [dict(lower=0, upper=1), dict(lower=-2, upper=3)],
    "VonMises": [dict(mu=0, kappa=1), dict(mu=3, kappa=0.3)],
    "Wald": [dict(mu=1, lam=1), dict(mu=2, lam=0.5, alpha=0.3)],
    "Weibull": [dict(alpha=0.8, beta=1), dict(alpha=3, beta=2)],
}
DISCRETE = {
    "Bernoulli": [dict(p=0.3), dict(logit_p=2.0)],
    "BetaBinomial": [dict(n=5, alpha=1, beta=2), dict(n=9, alpha=0.5, beta=0.5)],
    "Binomial": [dict(n=5, p=0.3), dict(n=12, p=0.8)],
    "DiracDelta": [dict(c=0), dict(c=3)],
    "DiscreteUniform": [dict(lower=0, upper=3), dict(lower=-4, upper=7)],
    "DiscreteWeibull": [dict(q=0.5, beta=1), dict(q=0.9, beta=2)],
    "Geometric": [dict(p=0.3), dict(p=0.8)],
    "HurdleNegativeBinomial": [dict(psi=0.3, mu=2, alpha=3), dict(psi=0.8, mu=1, alpha=1)],
    "HurdlePoisson": [dict(psi=0.3, mu=2), dict(psi=0.8, mu=0.5)],
    "HyperGeometric": [dict(N=10, k=4, n=3), dict(N=20, k=15, n=9)],
    "NegativeBinomial": [dict(mu=2, alpha=3), dict(mu=1, alpha=0.7)],
    "OrderedLogistic": [dict(eta=e, cutpoints=np.array([-1.0, 1])) for e in (0.0, 2.0)],
    "OrderedProbit": [dict(eta=e, cutpoints=np.array([-1.0, 1])) for e in (0.0, 2.0)],
    "Poisson": [dict(mu=1), dict(mu=6)],
    "ZeroInflatedBinomial": [dict(psi=0.3, n=5, p=0.4), dict(psi=0.9, n=3, p=0.8)],
    "ZeroInflatedNegativeBinomial": [dict(psi=0.3, mu=2, alpha=3), dict(psi=0.8, mu=1, alpha=1)],
    "ZeroInflatedPoisson": [dict(psi=0.3, mu=2), dict(psi=0.8, mu=0.5)],
}
#: Their arguments are made afresh, since a component distribution belongs to one model.
OTHERS = {
    "AR": lambda: [
        dict(rho=[0.5], sigma=1, init_dist=normal(), steps=2),
        dict(rho=[1, 0.3, -0.4], sigma=0.5, constant=True, init_dist=normal(1, 2, size=2), steps=1),
    ],
    "CAR": lambda: [
        dict(mu=np.zeros(3), W=PATH, alpha=0.5, tau=1.0),
        dict(mu=np.ones(3), W=2.5 * TRIANGLE, alpha=-0.8, tau=3.0),
        dict(mu=np.zeros(3), W=PATH, alpha=0.7, tau=2.0, size=2),
        dict(mu=np.zeros(3), W=PATH, alpha=partial(pm.Beta, "p", 2, 2), tau=PARENT),
    ],
    "Categorical": lambda: [dict(p=[0.2, 0.8]), dict(logit_p=[0.0, 1, 2])],
    "Censored": lambda: [
        dict(dist=normal(), lower=-1, upper=0.5),
        dict(dist=gamma(2, 1), lower=None, upper=3),
        dict(dist=pm.Poisson.dist(3), lower=1, upper=4),
    ],
    "CustomDist": lambda: [
        dict(dist=lambda size: pt.exp(normal(size=size)), transform=tr.log),
        dict(dist=lambda size: 1 + 2 * normal(size=size), transform=tr.log),
        dict(logp=lambda x: pm.logp(normal(1, 2), x)),
        dict(logp=lambda x: pm.logp(normal(1, 2), x), transform=tr.log, initval=1),
        dict(logp=lambda x: -x, transform=tr.log, initval=1),
    ],
    "Dirichlet": lambda: [dict(a=[1, 1, 1]), dict(a=[0.8, 4]), dict(a=[[2, 3], [1, 5]])],
    "DirichletMultinomial": lambda: [dict(n=4, a=[1, 2, 3]), dict(n=7, a=[0.5, 0.5])],
    "EulerMaruyama": lambda: [
        dict(dt=dt, sde_fn=drift, sde_pars=(rate,), init_dist=normal(), steps=2)
        for dt, rate in [(0.1, 1.0), (1.0, 0.3)]
    ],
    "GARCH11": lambda: [
        dict(omega=w, alpha_1=0.2, beta_1=0.5, initial_vol=v, steps=2)
        for w, v in [(1.0, 1.0), (0.3, 2.0)]
    ],
    "GaussianRandomWalk": lambda: [
        dict(mu=0, sigma=1, init_dist=normal(), steps=2),
        dict(mu=1, sigma=0.3, init_dist=normal(2, 3), steps=3),
    ],
    "HurdleGamma": lambda: [dict(psi=0.3, alpha=2, beta=1), dict(psi=0.9, alpha=1, beta=3)],
    "HurdleLogNormal": lambda: [dict(psi=0.3, mu=0, sigma=1), dict(psi=0.9, mu=1, sigma=0.5)],
    "ICAR": lambda: [
        dict(W=PATH),
        dict(W=TRIANGLE, sigma=2.0, zero_sum_stdev=0.1),
        dict(W=PATH, sigma=PARENT, zero_sum_stdev=0.3),
    ],
    "KroneckerNormal": lambda: [
        dict(mu=np.zeros(4), covs=[COV, np.eye(2)]),
        dict(mu=np.ones(4), covs=[COV, COV], sigma=0.7),
    ],
    "LKJCholeskyCov": lambda: [
        dict(n=2, eta=1.0, sd_dist=gamma(4, 2)),
        dict(n=3, eta=1.0, sd_dist=gamma(4, 2)),
        dict(n=3, eta=3.0, sd_dist=pm.LogNormal.dist(0, 0.5)),
        dict(n=2, eta=2.0, sd_dist=pm.Uniform.dist(2, 3), initval=np.array([2.5, 0, 2.5])),
        dict(n=2, eta=2.0, sd_dist=normal(3, 1)),
    ],
    "LKJCorr": lambda: [
        dict(n=2, eta=1.0),
        dict(n=3, eta=1.0),
        dict(n=3, eta=4.0),
        dict(n=4, eta=5.0),
    ],
    "MatrixNormal": lambda: [
        dict(mu=np.zeros((2, 2)), rowcov=COV, colcov=np.eye(2)),
        dict(mu=np.ones((2, 1)), rowcov=COV, colcov=3 * np.eye(1)),
    ],
    "Mixture": lambda: [
        dict(w=[0.3, 0.7], comp_dists=[gamma(2, 1), pm.HalfNormal.dist(3)]),
        dict(w=[0.5, 0.5], comp_dists=[pm.Poisson.dist(2), pm.Geometric.dist(0.4)]),
        dict(w=[0.4, 0.6], comp_dists=[pm.DiracDelta.dist(0.0), normal(1, 2)], initval=1.0),
        dict(w=[0.4, 0.6], comp_dists=[pm.Dirichlet.dist([1, 2, 3]), pm.Dirichlet.dist([3, 3, 1])]),
        dict(w=[0.4, 0.6], comp_dists=[pm.Uniform.dist(0, 1), pm.Uniform.dist(0, 2)]),
    ],
    "Multinomial": lambda: [dict(n=4, p=[0.2, 0.3, 0.5]), dict(n=7, p=[0.9, 0.1])],
    "MvGaussianRandomWalk": lambda: [
        dict(mu=np.full(2, m), cov=s * COV, init_dist=pm.MvNormal.dist(0, COV), steps=1)
        for m, s in [(0.0, 1), (1.0, 0.3)]
    ],
    "MvNormal": lambda: [dict(mu=[0, 1], cov=COV), dict(mu=[0, 0], tau=COV)],
    "MvStudentT": lambda: [dict(nu=6, mu=[0, 1], scale=COV), dict(nu=12, mu=[0, 0], tau=COV)],
    "MvStudentTRandomWalk": lambda: [
        dict(nu=nu, mu=np.zeros(2), scale=COV, init_dist=pm.MvNormal.dist(0, COV), steps=1)
        for nu in (7, 15)
    ],
    "OrderedMultinomial": lambda: [
        dict(eta=eta, cutpoints=np.array([-1.0, 1]), n=n) for eta, n in [(0.0, 3), (1.0, 5)]
    ],
    "RandomWalk": lambda: [
        dict(innovation_dist=pm.Laplace.dist(0, b), init_dist=normal(), steps=2) for b in (1, 0.4)
    ],
    "StickBreakingWeights": lambda: [dict(alpha=1.0, K=2), dict(alpha=3.0, K=3)],
    "Truncated": lambda: [
        dict(dist=gamma(2, 1), lower=1, upper=3),
        dict(dist=pm.StudentT.dist(4, mu=0, sigma=1), upper=-1),
        dict(dist=pm.Poisson.dist(3), lower=2, upper=6),
        dict(dist=pm.Geometric.dist(0.3), lower=3, initval=4),
    ],
    "ZeroSumNormal": lambda: [
        dict(shape=3),
        dict(sigma=2.0, shape=(2, 3)),
        dict(sigma=0.5, shape=(3, 3), n_zerosum_axes=2),
    ],
}
if hasattr(tr, "CholeskyCovTransform"):  # Without it, no sampler can move a Wishart variable.
    OTHERS["Wishart"] = lambda: [dict(nu=3, V=COV), dict(nu=7, V=np.eye(3))]

#: What is not surveyed, and why.
LEFT_OUT = {
    **dict.fromkeys(["Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"], "a base"),
    **dict.fromkeys(["Transform", "DimTransform"], "a base"),
    **{f"{kind}DimDistribution": "a base" for kind in ("", "Positive", "Unit", "Vector")},
    **dict.fromkeys(["DensityDist", "Lognormal"], "another name"),
    **dict.fromkeys(["Flat", "HalfFlat"], "improper, unless a transform bounds it"),
    "PolyaGamma": "needs a package that PyMC does not require",
    "Simulator": "has no density, and is refused",
    "Wishart": "cannot be sampled where it has no transform",
}


def along(dim, values):
    return pmd.as_xtensor(xr.DataArray(np.asarray(values, float), dims=dim))


DIMS = {
    "Categorical": lambda: [
        dict(p=along("a", p), core_dims="a") for p in ([0.2, 0.3, 0.5], [0, 0, 1])
    ],
    "Censored": lambda: [dict(dist=pmd.Normal.dist(0, s), lower=-1, upper=0.5) for s in (1, 2)],
    "CustomDist": lambda: [
        dict(dist=lambda extra: pmd.Normal.dist(1, 2, dim_lengths=extra), transform=t, initval=0.5)
        for t in (dim_tr.log_transform, dim_tr.log_odds_transform)
    ],
    "Dirichlet": lambda: [
        dict(a=along("a", [1, 2, 3]), core_dims="a"),
        dict(a=along("a", [2, 2, 5]), core_dims="a", dims=("a", "b")),
    ],
    "MvNormal": lambda: [
        dict(mu=along("b", [0, 1]), cov=along(("b", "b2"), s * COV), core_dims=("b", "b2"))
        for s in (1, 3)
    ],
    "ZeroSumNormal": lambda: [
        dict(sigma=1.0, core_dims="a"),
        dict(sigma=2.0, core_dims="a", dims=("a", "b")),
        dict(sigma=0.5, core_dims=("a", "b")),
    ],
}


def ordered(dist, *args, order=tr.ordered, **kwargs):
    return lambda: dist("x", *args, transform=order, **kwargs)


RISING = np.array([-1.0, 0, 1])
#: By the name of the transform. ``transform=`` acts after the default one.
TRANSFORMS = {
    "log": [
        lambda: pm.Normal("x", 1, 2, transform=tr.log),
        lambda: pm.Normal("x", -8, 1, transform=tr.log, initval=1),
        lambda: pm.SkewNormal("x", 1, mu=RISING, sigma=1, transform=tr.log, initval=[1, 1, 1]),
        lambda: pm.Gamma("x", 2, 1, transform=tr.log),
        lambda: pm.Gamma("x", 2, 1, default_transform=tr.log),
        lambda: pm.Normal("x", pm.Normal("mu", 1, 1), 1, shape=2, transform=tr.log),
        lambda: pm.Normal("x", 0, pm.Gamma("s", 9, 3), transform=tr.log, initval=1),
        lambda: pm.Normal("x", pm.Normal("mu", 1, 1, transform=tr.log), 1, transform=tr.log),
        lambda: pm.Normal("x", 1 + pm.Bernoulli("k", 0.3), 1, transform=tr.log),
        lambda: pm.SkewNormal("x", 1, mu=pm.Normal("mu", 1, 1), sigma=1, transform=tr.log),
    ],
    "log_exp_m1": [
        lambda: pm.Gamma("x", 2, 1, default_transform=tr.log_exp_m1),
        lambda: pm.Laplace("x", 1, 2, transform=tr.log_exp_m1),
    ],
    "logodds": [
        lambda: pm.Normal("x", 0.5, 2, transform=tr.logodds),
        lambda: pm.Flat("x", transform=tr.logodds, initval=0.5),
    ],
    "circular": [
        lambda: pm.Normal("x", 1, 2, transform=tr.circular),
        lambda: pm.Uniform("x", -np.pi, np.pi, default_transform=tr.circular),
        lambda: pm.Flat("x", transform=tr.circular),
    ],
    "Interval": [
        lambda: pm.Normal("x", 0, 1, transform=tr.Interval(None, 0.5)),
        lambda: pm.Normal("x", 0, 1, transform=tr.Interval(9, 10), initval=9.5),
        lambda: pm.Uniform("x", 0, 1, transform=tr.Interval(-1, 2)),
        lambda: pm.Uniform("x", 0, 1, default_transform=tr.Interval(-1, 2)),
        lambda: pm.Flat("x", transform=tr.Interval(-1, 2)),
        lambda: pm.Normal("x", 3, 2, transform=tr.Interval(bounds_fn=lambda *p: (p[-2] - 1, None))),
    ],
    "ordered": [
        ordered(pm.Normal, 0, 1.5, shape=3, initval=RISING),
        ordered(pm.Normal, RISING, 1, initval=RISING),
        ordered(pm.Normal, -RISING, [1, 2, 0.5], initval=RISING),
        ordered(pm.Normal, [[0, 1], [1, 0]], 1, initval=np.array([[0.0, 1], [0, 1]])),
        ordered(pm.Normal, RISING, 1, order=tr.Ordered(ascending=False), initval=-RISING),
        ordered(pm.Normal, RISING, 1, order=tr.Ordered(positive=True), initval=RISING + 2),
        ordered(pm.Normal, 1, 1, shape=3, order=tr.Ordered(positive=True), initval=RISING + 2),
        ordered(pm.Gamma, [2, 3, 2], 1, initval=RISING + 2),
        ordered(pm.Gamma, [2, 3, 2], 1, default_transform=None, initval=RISING + 2),
        ordered(pm.Beta, 2, [1, 2], initval=[0.2, 0.6]),
        ordered(pm.Uniform, 0, [1, 2], initval=[0.2, 1.6]),
        ordered(pm.TruncatedNormal, [0, 1], 1, upper=2, initval=[1.0, 0]),
        ordered(pm.Dirichlet, [2, 2, 2], initval=np.array([0.2, 0.3, 0.5])),
        ordered(pm.Dirichlet, [4, 2, 3], initval=np.array([0.2, 0.3, 0.5])),
        ordered(pm.MvNormal, [1, 0], COV, initval=[0.0, 1]),
        ordered(pm.ZeroSumNormal, shape=3, initval=RISING),
        ordered(pm.CAR, RISING, PATH, 0.5, 1.0, initval=RISING),
        lambda: ordered(
            pm.GaussianRandomWalk, 0.5, 1, init_dist=normal(), steps=2, initval=RISING
        )(),
        lambda: ordered(pm.Normal, pm.Normal("mu"), 1, shape=3, initval=RISING)(),
        lambda: ordered(pm.Normal, RISING, pm.Gamma("s", 9, 3), initval=RISING)(),
    ],
    "simplex": [
        lambda: pm.Gamma("x", [2, 3, 1], 1, default_transform=tr.simplex, initval=np.ones(3) / 3),
        lambda: pm.Flat("x", shape=4, transform=tr.simplex, initval=np.ones(4) / 4),
    ],
    "sum_to_1": [
        lambda: pm.Dirichlet("x", [2, 3, 4], default_transform=sum_to_1),
        lambda: pm.Normal("x", RISING, 1, transform=sum_to_1),
    ],
    "ZeroSumTransform": [
        lambda: pm.Normal("x", RISING, 2, transform=tr.ZeroSumTransform([-1])),
        lambda: pm.Laplace("x", 0, 1, shape=(3, 2), transform=tr.ZeroSumTransform([-2, -1])),
    ],
    "Chain": [
        ordered(pm.Normal, RISING, 1, order=tr.Chain([tr.log, tr.ordered]), initval=RISING + 2),
        ordered(
            pm.Normal, 0, 1, shape=2, order=tr.Chain([tr.logodds, tr.ordered]), initval=[0.2, 0.6]
        ),
        lambda: pm.Normal("x", 2, 1, transform=tr.Chain([tr.log, tr.log])),
    ],
    "CholeskyCovPacked": [
        lambda: pm.Normal("x", 1, 1, shape=3, transform=tr.CholeskyCovPacked(2)),
        lambda: pm.MvNormal("x", np.ones(3), 2 * np.eye(3), transform=tr.CholeskyCovPacked(2)),
    ],
    "None": [
        lambda: pm.Gamma("x", 3, 1, default_transform=None),
        lambda: pm.VonMises("x", 1, 2, default_transform=None),
        lambda: pm.Dirichlet("x", [2, 3], default_transform=None),
        lambda: pm.LKJCorr(
            "x", n=2, eta=2, **({} if "Wishart" in OTHERS else {"default_transform": None})
        ),
    ],
}
#: These are the defaults of the distributions above, and fit no others.
DEFAULTS_ONLY = {"CholeskyCorrTransform", "CholeskyCovTransform"}
DEFAULTS_ONLY |= {"dims.SimplexTransform", "dims.ZeroSumTransform"}
DIM_TRANSFORMS = {
    "LogTransform": [
        lambda: pmd.Normal("x", 1, 2, dims="b", transform=dim_tr.log_transform),
        lambda: pmd.Normal("x", pmd.Normal("mu", 1, 1), 1, transform=dim_tr.log_transform),
    ],
    "LogOddsTransform": [lambda: pmd.Normal("x", 0.5, 2, transform=dim_tr.log_odds_transform)],
    "IntervalTransform": [
        lambda: pmd.Normal("x", 0, 2, dims=("b", "b2"), transform=dim_tr.IntervalTransform(-1, 3)),
        lambda: pmd.TruncatedNormal("x", pmd.Normal("mu"), 1, lower=0.5),
    ],
    "CircularTransform": [lambda: pmd.Normal("x", 1, 2, transform=dim_tr.CircularTransform())],
}


def _one_of(dist, options, place):
    chosen = options()[place].items()
    return dist("x", **{key: v() if isinstance(v, partial) else v for key, v in chosen})


def _cases():
    for module, prefix, composite in (pm, "", OTHERS), (pmd, "dims.", DIMS):
        for name, options in (SCALAR | DISCRETE).items():
            for place, kwargs in enumerate(options if hasattr(module, name) else ()):
                yield f"{prefix}{name}-{place}", partial(getattr(module, name), "x", **kwargs)
        for name, options in composite.items():
            for place in range(len(options()) if hasattr(module, name) else 0):
                yield (
                    f"{prefix}{name}-{place}",
                    partial(_one_of, getattr(module, name), options, place),
                )
    for place, nu in enumerate([6, 9]):
        yield f"WishartBartlett-{place}", partial(pm.WishartBartlett, "x", COV, nu)
    for name, options in SCALAR.items():
        cut = {"default_transform": tr.Interval(0.6, 0.9), "initval": 0.7}
        yield f"{name}-cut", partial(getattr(pm, name), "x", **options[1], **cut)
    for name, builders in TRANSFORMS.items():
        yield from ((f"{name}-{place}", build) for place, build in enumerate(builders))
    for name, builders in DIM_TRANSFORMS.items():
        if hasattr(dim_tr, name):
            yield from ((f"dims.{name}-{place}", build) for place, build in enumerate(builders))


CASES = dict(_cases())


def model_of(build):
    with pm.Model(coords=COORDS) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        build()
    return model
