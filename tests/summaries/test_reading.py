"""Traces that were cut, joined, stored or made elsewhere."""

import numpy as np
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import pymc_regen as rg
from pymc_regen._compat import get_group, group_names, make_trace
from tests.synthetic import saved_and_loaded, sticky_draws, sticky_trace, trace_of

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:Consolidated metadata"
)

X, FLAGS = sticky_draws(np.random.default_rng(0), draws=8000)
TRACE = trace_of({"x": X}, FLAGS)


def groups_of(trace):
    return {name: get_group(trace, name) for name in group_names(trace)}


def joined(traces, dim):
    groups = [groups_of(trace) for trace in traces]
    return make_trace({name: xr.concat([g[name] for g in groups], dim) for name in groups[0]})


def assert_ess(trace, exact):
    row = rg.summary(trace).loc["x"]
    assert row["ess"] == pytest.approx(exact, rel=8 / np.sqrt(row["tours"]))
    assert row["warning"] == ""


def test_a_slice_may_start_inside_a_tour():
    start = np.flatnonzero(~FLAGS.any(axis=0))[100]
    assert_ess(TRACE.isel(draw=slice(start, start + 4000)), 4000)
    assert_ess(TRACE.sel(chain=[1, 3]), 4000)
    by_coords = rg.summary(TRACE, coords={"chain": 1, "draw": slice(50, None)})
    assert_frame_equal(by_coords, rg.summary(TRACE.sel(chain=[1], draw=slice(50, None))))


@pytest.mark.parametrize("step", [2, 5])
def test_thinning_keeps_errors_right(step):
    correlation = 0.6**step
    exact = X.size / step * (1 - correlation) / (1 + correlation)
    thinned = TRACE.isel(draw=slice(None, None, step))
    assert_ess(thinned, exact)
    only_draws = {**groups_of(TRACE), "posterior": get_group(thinned, "posterior")}
    assert_frame_equal(rg.summary(make_trace(only_draws)), rg.summary(thinned))


@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_runs_can_be_joined(dim):
    assert_ess(joined([sticky_trace(seed, draws=4000) for seed in (1, 2)], dim), 8000)


def test_a_run_joined_to_itself_is_noticed():
    assert "identical" in rg.summary(joined([TRACE, TRACE], "chain")).loc["x", "warning"]
    assert "repeat" in rg.summary(joined([TRACE, TRACE], "draw")).loc["x", "warning"]


def test_warm_up_is_ignored():
    warm_up = groups_of(trace_of({"x": X[:, :50] + 100}, FLAGS[:, :50]))
    trace = make_trace({**groups_of(TRACE), **{f"warmup_{k}": v for k, v in warm_up.items()}})
    assert_frame_equal(rg.summary(trace), rg.summary(TRACE))


def test_dimensions_may_come_in_any_order():
    transposed = make_trace({k: v.transpose("draw", "chain") for k, v in groups_of(TRACE).items()})
    assert_frame_equal(rg.summary(transposed), rg.summary(TRACE))


def test_either_arviz_generation_is_read():
    class InferenceData(dict):
        """What ArviZ 0 offers, for where it is not installed."""

        def groups(self):
            return list(self)

    for trace in (xr.DataTree.from_dict(groups_of(TRACE)), InferenceData(groups_of(TRACE))):
        assert_frame_equal(rg.summary(trace), rg.summary(TRACE))


@pytest.mark.parametrize("store", ["netcdf", "zarr"])
def test_stored_traces_give_the_same_summary(store, tmp_path):
    trace = sticky_trace()
    assert_frame_equal(rg.summary(saved_and_loaded(trace, store, tmp_path)), rg.summary(trace))


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        (TRACE.isel(draw=np.random.default_rng(0).permutation(8000)), "shuffled"),
        (TRACE.isel(draw=slice(None, None, -1)), "shuffled"),
        (TRACE.isel(draw=slice(0)), "no draws"),
        (TRACE.sel(chain=0), "lack the dimension 'chain'"),
        (trace_of({"x": X}, FLAGS, attrs={"pymc_regen_format": 4}), "format 4"),
        (trace_of({"x": X}, np.where(FLAGS, 1, np.nan)), "True or False"),
        (
            make_trace(
                {**groups_of(TRACE.isel(draw=slice(9))), "posterior": groups_of(TRACE)["posterior"]}
            ),
            "differ in the 'draw' coordinate",
        ),
    ],
)
def test_traces_that_cannot_be_right_are_refused(trace, message):
    with pytest.raises(ValueError, match=message):
        rg.summary(trace)
