import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_regen as rg
from pymc_regen._summaries import columns
from tests.synthetic import sticky_draws, sticky_trace, trace_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

X, FLAGS = sticky_draws(np.random.default_rng(0))
MATRIX = np.random.default_rng(1).normal(size=(*X.shape, 2, 3))
ERRORS = ["mcse_mean", "mcse_sd", "mean_lb", "mean_ub", "ess"]


def summary_of(values, flags=FLAGS):
    return rg.summary(trace_of({"x": values}, flags)).loc["x"]


def test_estimates_are_arviz_s():
    trace = trace_of({"x": X, "m": MATRIX, "count": np.round(X).astype(int)}, FLAGS)
    ours, theirs = rg.summary(trace), az.summary(trace, round_to="none")
    assert sorted(ours.index) == sorted(theirs.index)
    shared = ["mean", "sd", "r_hat"]
    assert_allclose(ours[shared], theirs.loc[ours.index, shared].astype(float), rtol=1e-9)
    assert_allclose(ours["mcse_mean"], theirs.loc[ours.index, "mcse_mean"], rtol=0.15)
    assert_allclose(
        ours.loc["x", ["eti89_lb", "eti89_ub"]].tolist(), np.quantile(X, [0.055, 0.945])
    )
    assert (ours["tours"] == FLAGS.sum()).all()
    assert (ours["warning"] == "").all()


def test_mcse_and_ess_agree_with_the_summary():
    trace = trace_of({"x": X, "m": (["row", "column"], MATRIX)}, FLAGS, {"row": ["a", "b"]})
    table = rg.summary(trace).loc["m[b, 2]"]
    at = {"row": "b", "column": 2}
    assert rg.mcse(trace)["m"].sel(at) == pytest.approx(table["mcse_mean"])
    assert rg.mcse(trace, method="sd")["m"].sel(at) == pytest.approx(table["mcse_sd"])
    assert rg.ess(trace, relative=True)["m"].sel(at) == pytest.approx(table["ess"] / 4000, rel=1e-3)
    assert rg.ess(trace, method="sppi")["m"].sel(at) == pytest.approx(
        table["mcse_mean"] ** -2 / 4000
    )
    assert rg.ess(trace, "x", method="median")["x"] == pytest.approx(1000, rel=0.15)
    assert rg.mcse(trace).attrs["method"] == "regenerative"


def test_results_do_not_depend_on_how_columns_are_blocked(monkeypatch):
    wide = np.random.default_rng(2).normal(size=(*X.shape, 21))
    trace = trace_of({"x": X, "wide": wide, "m": MATRIX.astype("float32")}, FLAGS)
    table, errors = rg.summary(trace), rg.mcse(trace)
    monkeypatch.setattr(columns, "_BLOCK_ELEMENTS", 1)
    assert_frame_equal(rg.summary(trace), table)
    xr.testing.assert_allclose(rg.mcse(trace), errors)


@pytest.mark.parametrize(
    ("selection", "labels"),
    [
        ({"var_names": "x"}, ["x"]),
        ({"var_names": ["tau", "x"]}, ["tau", "x"]),
        ({"var_names": "~theta"}, ["x", "tau"]),
        ({"var_names": "au", "filter_vars": "like"}, ["tau"]),
        ({"var_names": "~^t", "filter_vars": "regex"}, ["x"]),
        ({"var_names": "theta", "coords": {"school": ["b"]}}, ["theta[b]"]),
    ],
)
def test_selection_follows_arviz(selection, labels):
    variables = {"x": X, "tau": X**2, "theta": (["school"], MATRIX[..., 0])}
    trace = trace_of(variables, FLAGS, {"school": ["a", "b"]})
    assert list(rg.summary(trace, **selection).index) == labels


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda t: rg.summary(t, "y"), KeyError, "No variable 'y'"),
        (lambda t: rg.summary(t, "y", "like"), ValueError, "No variable is selected"),
        (lambda t: rg.summary(t, "x", "glob"), ValueError, "filter_vars"),
        (lambda t: rg.summary(t, ci_prob=95), ValueError, "ci_prob"),
        (lambda t: rg.summary(X), TypeError, "posterior group"),
        (lambda t: rg.mcse(t, method="bulk"), ValueError, "method"),
        (lambda t: rg.mcse(t, method="quantile"), ValueError, "prob"),
        (lambda t: rg.ess(t, prob=0.3), ValueError, "prob"),
        (lambda t: rg.tours_needed(t, 0), ValueError, "target_mcse"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(sticky_trace())


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_scale_and_shift_change_nothing_else(scale, shift):
    plain, moved = summary_of(X), summary_of(X * scale + shift)
    spreads = ["sd", "mcse_mean", "mcse_sd"]
    assert_allclose((moved[spreads] / scale).tolist(), plain[spreads].tolist(), rtol=1e-6)
    assert_allclose(moved[["ess", "r_hat"]].tolist(), plain[["ess", "r_hat"]].tolist(), rtol=1e-6)
    assert moved["warning"] == ""
    traces = [trace_of({"x": values}, FLAGS) for values in (X, X * scale + shift)]
    for method in ("sd", "median"):
        assert_allclose(*(rg.ess(trace, method=method)["x"] for trace in traces), rtol=1e-6)


@pytest.mark.parametrize(
    "values",
    [(X + 1000).astype("float32"), (40 * X).astype("int8"), (X > 0).astype("uint8"), X > 1],
)
def test_any_real_dtype_is_summed_as_double(values):
    pd.testing.assert_series_equal(summary_of(values), summary_of(values.astype(float)))
    assert summary_of(values)["mean"] == pytest.approx(values.mean(dtype=float))
    assert summary_of(values)["warning"] == ""


def test_a_constant_has_no_error():
    row = summary_of(np.full(X.shape, 0.1))
    assert row[["mean", "sd", "mcse_mean", "mcse_sd", "warning"]].tolist() == [0.1, 0, 0, 0, ""]
    assert summary_of(1 + np.spacing(1.0) * (X > 0))["warning"] == ""
    assert rg.mcse(trace_of({"x": np.ones(X.shape)}, FLAGS), method="median")["x"] == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", [(0, 0), (2, 17)])
def test_a_value_that_is_not_finite_spoils_only_its_own_row(bad, where):
    spoilt = X.copy()
    spoilt[where] = bad
    trace = trace_of({"bad": spoilt, "x": X}, FLAGS)
    table = rg.summary(trace)
    pd.testing.assert_series_equal(table.loc["x"], summary_of(X))
    assert table.loc["bad", ERRORS].isna().all()
    assert "bad are NaN or infinite" in table.loc["bad", "warning"]
    for method in ("mean", "sd", "median"):
        with pytest.warns(UserWarning, match="bad are NaN or infinite"):
            assert np.isnan(rg.mcse(trace, method=method)["bad"])


@pytest.mark.parametrize("starts", [[], [0], [0, 400], list(range(12))])
def test_too_few_tours_give_no_number(starts):
    trace = trace_of({"x": X[:1]}, np.isin(np.arange(1000), starts)[None])
    with pytest.warns(UserWarning, match="Too few tours.*rg.extend") as caught:
        row = rg.summary(trace).loc["x"]
    assert caught[0].filename == __file__
    assert row["mean"] == pytest.approx(X[0].mean())
    assert row[ERRORS].isna().all()
    assert "Too few tours" in row["warning"]
    for function in (rg.mcse, rg.ess):
        with pytest.warns(UserWarning, match="Too few tours"):
            assert np.isnan(function(trace, method="median")["x"])
    with pytest.raises(ValueError, match="Too few tours"):
        rg.tours_needed(trace, 0.1)


def test_a_single_draw_gives_no_error():
    with pytest.warns(UserWarning, match="Too few"):
        assert summary_of(X[:1, :1], FLAGS[:1, :1])[ERRORS].isna().all()


@pytest.mark.parametrize(
    "name", ["tour", "weight", "alpha", "regeneration", "log_weight", "run", "a::b", "<b>{0}$"]
)
def test_any_variable_name_works(name):
    trace = trace_of({name: X}, FLAGS)
    assert rg.summary(trace).loc[name].tolist() == summary_of(X).tolist()
    assert list(rg.summary(rg.reweight(trace, X / 3), name).index) == [name]


@pytest.mark.parametrize(
    "labels", [["a", "b, c"], ["Zürich", "東京"], pd.date_range("2020-01-01", periods=2), [0.5, 2]]
)
def test_coordinates_are_labelled_as_by_arviz(labels):
    trace = trace_of({"x": (["at"], MATRIX[..., 0])}, FLAGS, {"at": labels})
    assert list(rg.summary(trace).index) == list(az.summary(trace, kind="stats").index)
    assert rg.mcse(trace).get_index("at").equals(pd.Index(labels))


def test_html_in_a_name_stays_text():
    name = "<script>{0}"
    trace = trace_of({name: np.full(X.shape, np.nan)}, FLAGS)
    with pytest.warns(UserWarning, match="script"):
        expectation = rg.expectation(trace, lambda posterior: posterior)
    for result in (rg.summary(trace), rg.diagnose(trace), expectation):
        assert "&lt;script&gt;" in result._repr_html_()
        assert "<script>" not in result._repr_html_()


def test_a_trace_without_indicators_is_labelled_as_batch_means():
    trace = trace_of({"x": X})
    row = rg.summary(trace).loc["x"]
    assert row["mcse_mean"] == pytest.approx(np.sqrt(4 / X.size), rel=4 / np.sqrt(2 * 63))
    assert (row["tours"], row["warning"]) == (0, "")
    methods = [
        row["method"],
        rg.mcse(trace).attrs["method"],
        rg.summary(rg.reweight(trace, X / 3)).loc["x", "method"],
        repr(rg.bayes_factor(trace, X / 3)),
        repr(rg.diagnose(trace)),
    ]
    assert all("batch means (not regenerative)" in method for method in methods)
    with pytest.raises(ValueError, match="no tours"):
        rg.tours_needed(trace, 0.1)


def test_tours_needed_delivers_the_precision():
    needed = rg.tours_needed(trace_of({"x": 3 * X}, FLAGS), 0.03)
    assert needed == pytest.approx(0.4 * 4 * 100**2, rel=0.25)
    relative = rg.tours_needed(trace_of({"x": 3 * X}, FLAGS), 0.01, relative=True)
    assert relative == pytest.approx(needed / X.var(), rel=1e-3)
    assert 30 <= rg.tours_needed(sticky_trace(), 10) <= 100
