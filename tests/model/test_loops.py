"""The vectorised loops give what NumPy gives, and exist only in our own compiled code."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import get_mode
from pytensor.graph import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.scalar import add
from pytensor.tensor.elemwise import Elemwise
from scipy import special

import pymc_regen as rg
from pymc_regen._compile.loops import loop
from pymc_regen._compile.loops.data import gamma_of_distinct_counts
from pymc_regen._compile.loops.loop import Loop
from pymc_regen._compile.numba_mode import SAFE_NUMBA
from pymc_regen._compile.stages import in_stages
from pymc_regen._jit import uncached
from pymc_regen._model import jit
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.graphs import rewritten
from pymc_regen._model.vectorised import interpreted

pytestmark = pytest.mark.generation

ULP = 4
ELEMENTARY = {
    pt.exp: np.exp,
    pt.expm1: np.expm1,
    pt.log: np.log,
    pt.log1p: np.log1p,
    pt.tanh: np.tanh,
    pt.softplus: lambda x: np.logaddexp(0, x),
    # SciPy's gives zero in place of a subnormal number.
    pt.sigmoid: lambda x: np.where(x < -700, np.exp(x), special.expit(x)),
    pt.log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
EDGES = [
    0,
    5e-324,
    2.0**-1022,
    2.0**-54,
    0.5,
    np.log(2),
    1,
    2**0.5,
    20,
    40,
    2.0**53,
    np.inf,
    np.nan,
]
EDGES += [708.3964185322641, 709.782712893384, 745.1332191019411, 2.0**1023, np.finfo(float).max]
DOUBLES = st.floats() | st.floats(-750, 750) | st.floats(-2, 2) | st.sampled_from(EDGES).map(float)
# Long enough for whole vectors and a remainder.
LENGTHS = st.integers(0, 70)


def loops(function):
    return [node for node in function.maker.fgraph.toposort() if isinstance(node.op, Loop)]


def wholly_in_loops(inputs, outputs):
    function = pytensor.function(inputs, outputs, mode=SAFE_NUMBA)
    assert len(loops(function)) == len(function.maker.fgraph.apply_nodes)
    return function


@cache
def elementary():
    x = pt.dvector()
    return wholly_in_loops([x], [f(x) for f in ELEMENTARY])


def check_elementary(x, ulp=ULP):
    with np.errstate(all="ignore"):
        for found, exact in zip(elementary()(x), ELEMENTARY.values(), strict=True):
            wanted = exact(x)
            finite, numbers = np.isfinite(wanted), ~np.isnan(wanted)
            assert_array_equal(found[~finite], wanted[~finite])
            assert_array_equal(np.signbit(found[numbers]), np.signbit(wanted[numbers]))
            assert np.all(
                (np.abs(found - wanted) <= ulp * np.abs(np.spacing(wanted / 2) * 2))[finite]
            )


@given(arrays(float, LENGTHS, elements=DOUBLES, fill=st.nothing()))
def test_elementary_functions_are_numpys(x):
    check_elementary(np.concatenate([x, -x]))


def test_elementary_functions_at_their_edges_and_at_every_scale():
    rng = np.random.default_rng(0)
    with np.errstate(over="ignore"):
        edges = [EDGES, np.nextafter(EDGES, 0), np.nextafter(EDGES, np.inf)]
    spread = [2 ** rng.uniform(-1074, 1023, 20_000), *(rng.uniform(0, b, 20_000) for b in (3, 750))]
    x = np.concatenate(edges + spread)
    check_elementary(np.concatenate([x, -x]))
    with pytest.raises(AssertionError):
        check_elementary(x, ulp=0)


def arithmetic(xp, x, y, count, flag, number):
    where = np.where if xp is np else pt.switch
    chosen = where(flag | (x < y) & ~xp.isnan(y), x / y, number - count)
    return [
        chosen,
        xp.maximum(x, y),
        xp.minimum(x, y),
        where(xp.isinf(x), -np.inf, xp.sqrt(abs(y))),
        (x >= count) | (y <= number),
        xp.all(chosen > -1),
        xp.sum(xp.tanh(chosen)),
    ]


@cache
def compiled_arithmetic():
    inputs = [pt.dmatrix(), pt.dmatrix(), pt.lmatrix(), pt.matrix(dtype="bool"), pt.dscalar()]
    return wholly_in_loops(inputs, arithmetic(pt, *inputs))


@given(st.data(), st.integers(2, 20), DOUBLES)
@pytest.mark.slow
def test_arithmetic_logic_and_totals_are_numpys_in_any_layout(data, rows, number):
    x = data.draw(arrays(float, (rows, 3), elements=DOUBLES))
    y = data.draw(arrays(float, (3, rows), elements=DOUBLES)).T
    count = data.draw(arrays(np.int64, (2 * rows, 3)))[::2]
    given = x, y, count, data.draw(arrays(bool, (rows, 3))), number
    *found, found_sum = compiled_arithmetic()(*given)
    with np.errstate(all="ignore"):
        *wanted, wanted_sum = arithmetic(np, *given)
    for ours, theirs in zip(found, wanted, strict=True):
        assert_array_equal(ours, theirs, strict=True)
    assert_allclose(found_sum, wanted_sum, atol=1e-12)


def test_arrays_of_different_shapes_are_refused():
    x, count = np.ones((4, 3)), np.ones((8, 3), int)[::2]
    with pytest.raises(ValueError, match="differ in shape"):
        compiled_arithmetic()(x, np.ones((3, 5)).T, count, x > 0, 1.0)


@pytest.mark.slow
def test_a_density_and_its_gradient_are_pymcs_inside_the_support_and_outside():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.Data("x", rng.uniform(0.5, 1, (120, 2)))
        mean = x @ pm.Flat("b", shape=2, initval=np.ones(2))
        pm.Bernoulli("logit", logit_p=mean, observed=rng.integers(2, size=120))
        pm.Exponential("wait", mean, observed=rng.exponential(size=120))
    flat = FlatModel(model)
    compiled = jit.CompiledModel(flat)
    points = np.array([[1, 0.5], [0.01, 9], [1, -1], [-1, -1], [np.nan, 1]])
    for rows in (x.get_value(), rng.uniform(0.5, 1, (120, 2))):
        x.set_value(rows)
        logp, gradient = compiled.target().logp_and_grad_batch(points)
        assert_array_equal(np.isneginf(logp), [False, False, True, True, True])
        assert_array_equal(compiled.target().logp_batch(points), logp)
        assert_allclose(logp, flat.logp_batch(points), rtol=1e-13)
        assert_allclose(gradient[:2], flat.grad_batch(points[:2]), rtol=1e-10)


@pytest.mark.parametrize("shape", [(120,), (120, 1), (40, 3)])
def test_log_gamma_is_evaluated_once_for_each_distinct_count(shape):
    counts, shift = np.random.default_rng(0).poisson(3, shape), pt.dscalar()
    (graph,) = rewritten([pt.gammaln(counts + shift)], gamma_of_distinct_counts)
    (inner,) = (v for v in ancestors([graph]) if v.owner and v.owner.op == pt.gammaln)
    found, evaluated = interpreted([shift], [graph, inner])(np.array(0.5))
    assert_allclose(found, special.gammaln(counts + 0.5), strict=True)
    assert evaluated.size == len(np.unique(counts))


def test_the_first_stage_does_not_overwrite_what_the_second_reads():
    x = pt.dvector()
    doubled = x + x
    tripled = Elemwise(add, {0: 0})(doubled, x)
    graph = FunctionGraph([x], [tripled, doubled + doubled])
    graph.attach_feature(pytensor.graph.destroyhandler.DestroyHandler())
    staged = in_stages(graph)
    call = uncached(lambda both, x: staged(both, x))
    assert_array_equal(call(True, np.ones(1)), [[3], [4]])
    assert_array_equal(call(False, np.ones(1)), [[3], [1]])


def test_pytensor_is_unchanged_for_other_code():
    x = pt.dvector()
    graph = pt.softplus(x).sum()
    assert loops(pytensor.function([x], graph, mode=SAFE_NUMBA))
    for name in ("NUMBA", "FAST_RUN", "FAST_COMPILE"):
        theirs = FunctionGraph([x], [graph])
        get_mode(name).excluding("inplace").optimizer.rewrite(theirs)
        assert not any(isinstance(node.op, Loop) for node in theirs.apply_nodes)
    ours = {
        kind
        for kind, lowering in numba_funcify_and_cache_key.registry.items()
        if lowering.__module__.startswith("pymc_regen")
    }
    assert ours == {Loop}


def test_a_loop_is_cached_by_its_steps_its_constants_and_our_source(monkeypatch):
    x = pt.dvector()

    def key(graph):
        (node,) = loops(pytensor.function([x], graph, mode=SAFE_NUMBA))
        return numba_funcify_and_cache_key(node.op, node=node)[1]

    keys = [key(graph) for graph in (pt.exp(x + 2), pt.exp(x + 3), pt.tanh(x + 2), pt.exp(x + 2))]
    monkeypatch.setattr(loop, "_STAMP", "another release")
    assert keys[0] == keys[3]
    assert len({*keys, key(pt.exp(x + 2))}) == 4


@pytest.mark.slow
@pytest.mark.generation
def test_a_long_random_walk_compiles_without_printing_a_traceback(monkeypatch):
    printed = []
    monkeypatch.setattr("pytensor.graph.rewriting.basic._logger.error", printed.append)
    with pm.Model(coords={"time": range(168)}) as model:
        step = pm.HalfNormal("step")
        pm.GaussianRandomWalk("level", sigma=step, init_dist=pm.Normal.dist(), dims="time")
    trace = rg.sample(10, tune=150, chains=1, cores=1, model=model, random_seed=0, quiet=True)
    assert "n_evaluations" in trace.sample_stats
    assert printed == []
