"""The harness passes a right sampler and fails each kind of wrong one."""

import numpy as np
import pytest

from tests.harness import check_run, normal_target, scalar_target

TARGET = normal_target(0.0, 1.0)
DRAWS = 20_000


def restarting_chain(seed, *, restart=0.2, scale=1.0):
    """An autoregression on N(0, scale^2) that starts afresh at random times."""
    rng = np.random.default_rng(seed)
    regeneration = rng.random(DRAWS) < restart
    regeneration[0] = True
    draws = scale * rng.standard_normal(DRAWS)
    for t in np.flatnonzero(~regeneration):
        draws[t] = 0.8 * draws[t - 1] + 0.6 * draws[t]
    return draws[:, None], regeneration


@pytest.mark.parametrize("seed", range(5))
def test_passes_a_right_sampler(seed):
    report = check_run(*restarting_chain(seed), TARGET.exact)
    assert report.tours == pytest.approx(0.2 * DRAWS, rel=0.06)


def test_takes_several_chains_and_named_draws():
    draws, regeneration = map(np.stack, zip(*map(restarting_chain, (0, 1)), strict=True))
    report = check_run({"x": draws}, regeneration, {"x": (lambda d: d["x"][:, 0], 0.0)})
    assert report.tours == regeneration.sum()


def test_fails_a_sampler_that_is_slightly_too_wide():
    with pytest.raises(AssertionError, match="wrong stationary law"):
        check_run(*restarting_chain(0, scale=1.07), TARGET.exact)


@pytest.mark.parametrize("shift", [-1, 1])
def test_fails_indicators_that_are_off_by_one(shift):
    draws, regeneration = restarting_chain(0)
    shifted = np.roll(regeneration, shift)
    shifted[0] = True
    with pytest.raises(AssertionError, match="tours are dependent"):
        check_run(draws, shifted, TARGET.exact)


def test_fails_a_few_false_indicators():
    draws, regeneration = restarting_chain(0)
    false = np.random.default_rng(1).random(DRAWS) < 0.05
    with pytest.raises(AssertionError, match="tours are dependent"):
        check_run(draws, regeneration | false, TARGET.exact)


def test_fails_tours_that_drift_unless_the_run_is_adapted():
    run = restarting_chain(0, restart=np.linspace(0.16, 0.24, DRAWS))
    check_run(*run, TARGET.exact, adapted=True)
    with pytest.raises(AssertionError, match="not alike"):
        check_run(*run, TARGET.exact)


def test_refuses_to_judge_few_tours():
    with pytest.raises(AssertionError, match="too few"):
        check_run(*restarting_chain(0, restart=0.001), TARGET.exact)


def test_quadrature_gives_the_mean_of_the_slice_example():
    target = scalar_target(lambda x: -np.exp(x) - x**2 / 2, -10, 5)
    assert target.exact["x"][1] == pytest.approx(-0.678066, abs=1e-6)
