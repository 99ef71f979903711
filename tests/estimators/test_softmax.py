import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pymc_regen._estimators.softmax import exponentiate, softmax


def test_exponential_is_as_accurate_as_numpys():
    x, found = -np.geomspace(1e-20, 599, 100_001), np.empty(100_001)
    exponentiate(x, 0.0, found)
    np.testing.assert_allclose(found, np.exp(x), rtol=5e-16)


@given(st.lists(st.floats(-1e300, 1e300) | st.floats(-9, 9) | st.just(-np.inf), max_size=30))
def test_matches_scipy(values):
    values = np.roll([0.0, *values], len(values) // 2)
    weights, log_mean = softmax(values)
    np.testing.assert_allclose(weights, special.softmax(values), rtol=1e-12, atol=1e-250)
    assert log_mean == pytest.approx(special.logsumexp(values) - np.log(len(values)))


@pytest.mark.parametrize("values", [[-np.inf] * 9, [0, np.inf], [np.nan] + [0] * 20])
def test_undefined(values):
    assert np.isnan(softmax(np.array(values))[1])
