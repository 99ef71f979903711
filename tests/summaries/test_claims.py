import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymc_regen._compat import get_group
from pymc_regen._summaries.claims import parse_claim
from tests.synthetic import trace_of

_RNG = np.random.default_rng(0)
A, AB, ODD = _RNG.normal(size=(3, 50))
THETA, GRID = _RNG.normal(size=(50, 3)), _RNG.normal(size=(50, 2, 2))
VALUES = {"a": A, "a-b": AB, "1|g_sigma": ODD, "theta": THETA, "grid": GRID}
_DIMS = {"theta": ["school"], "grid": ["year", "day"]}
_COORDS = {
    "school": ["A", "St. Paul, [N]", "A B"],
    "year": [2021, 0],
    "day": pd.date_range("2020", periods=2),
}
POSTERIOR = get_group(
    trace_of({n: (_DIMS.get(n), v[None]) for n, v in VALUES.items()}, None, _COORDS), "posterior"
)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("a < 0", A < 0),
        ("theta[A]>theta[A B]", THETA[:, 0] > THETA[:, 2]),
        ("theta[St. Paul, [N]] ≥ theta['A']", THETA[:, 1] >= THETA[:, 0]),
        ("theta[2] > 0", THETA[:, 2] > 0),
        ("grid[0, 2020-01-02] > 0", GRID[:, 1, 1] > 0),
        ("a-b > a - 1|g_sigma", AB > A - ODD),
        ("-a**2 + 2 * `a-b` / 4 > -1e-1", -(A**2) + AB / 2 > -0.1),
        ("-1 < a <= .5", (A > -1) & (A <= 0.5)),
        (
            "not a > 0 and a-b > 0 or (abs(a) > exp(0.3))",
            (A <= 0) & (AB > 0) | (abs(A) > np.exp(0.3)),
        ),
    ],
)
def test_a_claim_means_what_it_says(text, truth):
    claim = parse_claim(text, POSTERIOR)
    assert_array_equal(claim.truth({name: VALUES[name] for name in claim.names}), truth)
    if claim.margin is not None:
        assert_array_equal(claim.margin(VALUES) > 0, truth)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("thetta[A] > 0", "did you mean 'theta'"),
        ("theta > 0", r"name one, as in theta\[A\]"),
        ("theta[Z] > 0", "no label 'Z'"),
        ("grid[1, 0] > 0", "no label '1'"),
        ("a", "comparison is missing"),
        ("a = 0", "not understood"),
        ("a <", "ends too soon"),
        ("(a > 0) + 1 > 0", "where a number must"),
        ("__import__('os').getcwd() > 0", "no variable '__import__'"),
        ("a.__class__ > 0", "not understood"),
        ("(" * 400 + "a" + ")" * 400 + "> 0", "over 40 levels"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_claim(text, POSTERIOR)


@given(
    st.lists(
        st.sampled_from(
            ["a", "theta", "[", "A", "]", "<", "(", ")", "2", "**", "-", " and ", "log", "`", ","]
        )
    ).map("".join)
)
def test_any_text_is_a_claim_or_a_value_error(text):
    try:
        truth = parse_claim(text, POSTERIOR).truth(VALUES)
    except ValueError as error:
        truth, message = None, str(error)
    assert (
        "Cannot read" in message if truth is None else np.isin(np.nan_to_num(truth), (0, 1)).all()
    )
