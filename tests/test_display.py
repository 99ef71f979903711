"""The answer comes first, then the warnings in full, then the statistics."""

import pickle
from html import escape

import numpy as np
import pandas as pd
import pytest

import pymc_regen as rg
from tests.synthetic import sticky_draws, trace_of

pytestmark = pytest.mark.filterwarnings("ignore::pymc_regen.RegenWarning")

X, FLAGS = sticky_draws(np.random.default_rng(0))
HOSTILE = "<b>$a$. &"
TRACE = trace_of({"x": X, HOSTILE: np.full((*X.shape, 70), np.nan)}, FLAGS)


def both_displays(result):
    return [(repr(result), str), (result._repr_html_(), escape)]


@pytest.mark.parametrize(
    ("call", "answer", "statistic"),
    [
        (rg.diagnose, "cannot be trusted", "longest tour"),
        (lambda t: rg.expectation(t, lambda p: p), "±", "regenerative"),
        (lambda t: rg.bayes_factor(t, 3 * X), "log factor", "regenerative"),
    ],
)
def test_warnings_lie_between_the_answer_and_the_statistics(call, answer, statistic):
    result = call(TRACE)
    assert result.problems
    for text, written in both_displays(result):
        for problem in result.problems:
            assert text.index(answer) < text.index(written(problem)) < text.rindex(statistic)
        assert "nan" not in text


def test_a_failed_estimate_shows_no_number():
    factor = rg.bayes_factor(TRACE, 500 * X)
    evidence = rg.MarginalLikelihood(-72.6, np.nan, (np.nan, np.nan), 0.0, [], "regenerative")
    for result in (factor, evidence):
        for text, _ in both_displays(result):
            assert "could not be estimated" in text
            assert "±" not in text


def test_a_factor_beyond_floating_point_is_written_out():
    assert "about 1e+434" in repr(rg.bayes_factor(TRACE, 1000 + X / 9))


def test_the_summary_shows_each_warning_once_and_whole():
    [problem] = rg.diagnose(TRACE).problems
    for text, written in both_displays(rg.summary(TRACE)):
        assert text.count(problem.remedy) == 1
        assert text.index(written(problem)) < text.index("mean")
        assert "not_finite" in text
    assert HOSTILE not in rg.summary(TRACE)._repr_html_()


def test_the_summary_is_still_a_dataframe():
    table = rg.summary(TRACE)
    plain = pd.DataFrame(table)
    assert table["warning"].iloc[1].startswith(f"Some draws of {HOSTILE}[0] are NaN")
    assert table.equals(plain)
    assert table.to_csv() == plain.to_csv()
    for change in (
        lambda t: t.iloc[1:3],
        lambda t: t.round(2).sort_values("ess").reset_index(),
        lambda t: pd.concat([t, t]),
        lambda t: t.T,
        lambda t: t.describe(),
        lambda t: t.groupby("warning").mean(),
        lambda t: t.merge(t, on="mean"),
        lambda t: pickle.loads(pickle.dumps(t)),
    ):
        pd.testing.assert_frame_equal(change(table), change(plain))
        assert repr(change(table))
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert f"{HOSTILE}[0] and {HOSTILE}[1] are NaN" in repr(table.iloc[1:3])
    assert type(table.loc[["x"]]) is type(table[["mean"]]) is pd.DataFrame
