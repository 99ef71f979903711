import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_regen as rg
from pymc_regen._display import with_error
from tests.synthetic import sticky_draws, trace_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

Z, FLAGS = sticky_draws(np.random.default_rng(0), draws=5000, shape=(2,))
X, Y = Z[..., 0], 2 + Z @ [0.6, 0.8]
ESS = X.size / 4
TRACE = trace_of({"x": X, "y": Y, "z": (["side"], Z)}, FLAGS, {"side": ["left", "right"]})
SHIFTED = rg.reweight(TRACE, X / 2)


@pytest.mark.parametrize(("trace", "mean"), [(TRACE, 0), (SHIFTED, 0.5)])
def test_a_probability(trace, mean):
    result = rg.expectation(trace, lambda p: p["x"] > 1)
    assert isinstance(result.estimate, float)
    assert abs(result.estimate - stats.norm.sf(1, mean)) < 4 * result.se < 0.04
    assert_allclose(result.interval, result.estimate + np.array([-1.96, 1.96]) * result.se, 1e-3)


def test_results_take_the_form_of_the_function_s_values():
    table = rg.summary(TRACE)["mcse_mean"]
    assert rg.expectation(TRACE, lambda p: p["z"]).se.sel(side="right") == table["z[right]"]
    assert rg.expectation(TRACE, lambda p: p[["x", "y"]]).se["y"] == table["y"]
    assert_allclose(rg.expectation(TRACE, lambda p: [p["x"], p["y"]]).se, table[["x", "y"]])
    assert rg.expectation(TRACE, lambda p: p["y"].T).se == pytest.approx(table["y"])
    assert rg.expectation(TRACE, lambda p: Y).se == pytest.approx(table["y"])


def test_covariance_and_multivariate_ess():
    result = rg.expectation(TRACE, lambda p: {"x": p["x"], "y": p["y"]})
    assert_allclose(result.covariance * ESS, [[1, 0.6], [0.6, 1]], atol=0.12)
    assert list(result.covariance.index) == ["x", "y"]
    assert result.multivariate_ess == pytest.approx(ESS, rel=0.08)


@pytest.mark.parametrize("trace", [TRACE, SHIFTED])
def test_a_smooth_function_of_means_has_the_error_of_its_linear_part(trace):
    ratio = rg.expectation(trace, lambda p: p[["x", "y"]], combine=lambda m: m["x"] / m["y"])
    x, y = rg.summary(trace, ["x", "y"])["mean"]
    linear = rg.expectation(trace, lambda p: p["x"] / y - p["y"] * x / y**2)
    assert_allclose([ratio.estimate, ratio.se], [x / y, linear.se], rtol=1e-6)


def test_an_event_that_was_hardly_seen_has_no_trustworthy_error():
    with pytest.warns(UserWarning, match="fewer than 10 tours"):
        assert rg.expectation(TRACE, lambda p: p["x"] > 9).problems


def test_a_function_outside_its_domain_is_reported():
    with pytest.warns(UserWarning, match="combine is not finite"):
        rg.expectation(TRACE, lambda p: -p["y"], combine=np.log)


@pytest.mark.parametrize("fn", [lambda p: p["x"].mean(), lambda p: X.T, lambda p: 1.0])
def test_values_must_be_given_for_each_draw(fn):
    with pytest.raises(ValueError, match="chain"):
        rg.expectation(TRACE, fn)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (4.39682, 0.0523, "4.397 ± 0.052"),
        (1.23456e200, 2.1e197, "1.2346e+200 ± 2.1e+197"),
        (1.0, 0.0, "1 ± 0"),
        (1.5, np.nan, "1.5 (error unknown)"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text
