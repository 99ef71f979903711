import re

import numpy as np
import pytest

import pymc_regen as rg
from tests.synthetic import sticky_draws, sticky_trace, trace_of

X, FLAGS = sticky_draws(np.random.default_rng(0))


def problems_of(values=X, flags=FLAGS, **stats):
    trace = trace_of({"x": values}, flags, **stats)
    report = rg.diagnose(trace)
    assert report.ok == (not report.problems)
    assert all(problem in rg.summary(trace).loc["x", "warning"] for problem in report.problems)
    return " ".join(report.problems)


def with_lengths(lengths):
    """One chain that holds a fresh normal draw for each of these lengths."""
    flags = np.isin(np.arange(np.sum(lengths)), np.cumsum([0, *lengths]))
    return np.repeat(np.random.default_rng(0).normal(size=len(lengths)), lengths)[None], flags[None]


@pytest.mark.parametrize(("rate", "variables"), [(0.15, 1), (0.95, 10), (0.3, 200)])
@pytest.mark.slow
def test_sound_runs_rarely_warn_however_many_variables(rate, variables):
    traces = (sticky_trace(seed, rate=rate, draws=500, shape=(variables,)) for seed in range(100))
    assert np.mean([not rg.diagnose(trace).ok for trace in traces]) <= 0.05


def test_varied_lengths_ask_for_the_tours_of_brockwell_and_kadane():
    lengths = np.random.default_rng(0).geometric(0.05, 50)
    variation = np.sum((lengths / lengths.sum() - 1 / 50) ** 2)
    more = re.search(r"add about (\d+) more", problems_of(*with_lengths(lengths)))
    assert int(more[1]) == np.ceil(50 * (variation / 0.01 - 1))


def test_few_tours_are_reported_even_if_equally_long():
    assert "Too few tours (11 whole" in problems_of(*with_lengths([10] * 12))


def test_heavy_tailed_lengths():
    lengths = np.ceil(((np.arange(20_000) + 5) / 20_000) ** -0.8).astype(int)
    np.random.default_rng(0).shuffle(lengths)
    assert "lengths are heavy-tailed" in problems_of(*with_lengths(lengths))


def test_a_long_tour_whole_or_unfinished():
    assert "One tour holds 7%" in problems_of(*with_lengths([2] * 500 + [150] + [2] * 500))
    assert "An unfinished tour holds 7%" in problems_of(*with_lengths([2] * 1000 + [150]))


@pytest.mark.parametrize("flagged", ["never", "as usual", "no indicators"])
def test_one_stuck_chain(flagged):
    values, flags = X.copy(), FLAGS.copy()
    values[2] = 0.01
    flags[2, 1:] &= flagged != "never"
    assert "Chain 2 is stuck" in problems_of(values, None if flagged == "no indicators" else flags)


def test_chains_that_disagree():
    assert "Chains disagree on x" in problems_of(X + np.array([0.4, 0, 0, 0])[:, None])


def test_indicators_that_are_not_regenerations():
    assert "tours are correlated in x" in problems_of(flags=np.roll(FLAGS, 1, axis=0))


def test_batches_that_are_too_short():
    values, _ = sticky_draws(np.random.default_rng(0), rate=0.03)
    assert "Batches are too short" in problems_of(values, None)


def test_tour_sums_without_a_variance():
    rng = np.random.default_rng(0)
    assert "Heavy tails in x" in problems_of(*sticky_draws(rng, law=rng.standard_cauchy))


def test_an_sd_without_a_variance_is_reported_only_where_it_is_shown():
    rng = np.random.default_rng(0)
    values, flags = sticky_draws(rng, 0.9, draws=10_000, law=lambda size: rng.standard_t(3, size))
    trace = trace_of({"x": values}, flags)
    assert rg.diagnose(trace).ok
    assert rg.summary(trace).loc["x", "warning"].startswith("Only mcse_sd")
    with pytest.warns(UserWarning, match="mcse_sd"):
        rg.mcse(trace, method="sd")


def test_a_rare_category_is_not_a_heavy_tail():
    assert problems_of(X > 2.5) == ""


def test_divergences():
    diverging = np.arange(X.size).reshape(X.shape) % 100 == 0
    assert "40 divergences" in problems_of(diverging=diverging)


def test_the_report_reads_as_text_and_as_html():
    report = rg.diagnose(sticky_trace())
    assert report.statistics["tours"] == FLAGS.sum()
    for shown in (str(report), report._repr_html_()):
        assert "No problem found" in shown
        assert f"{FLAGS.sum():,}" in shown
