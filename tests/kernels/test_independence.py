import numpy as np
import pytest
from scipy import stats

from pymc_regen._kernels import proposals as proposals_module
from pymc_regen._kernels.independence import (
    IndependenceKernel,
    barker,
    check_acceptance,
    choose_threshold,
    metropolis,
)
from pymc_regen._kernels.proposals import Defensive, Proposals
from pymc_regen._kernels.run import run_kernel
from tests.harness import check_run, scalar_target
from tests.kernels.splitting import Exponential, assert_share, check_kernel

TARGET = scalar_target(lambda x: -x, 0, 40)
WIDE = Proposals(TARGET.logp_batch, Exponential(0.25))  # its weights are at most 4


def product_rule(current, proposed):
    """Gåsemyr's Proposition 2, for OSR."""
    return np.minimum(0, -current) + np.minimum(0, proposed)


@pytest.mark.parametrize("acceptance", [metropolis, barker, product_rule])
def test_each_rule_keeps_the_target_and_splits(acceptance):
    check_acceptance(acceptance, WIDE.draw(np.random.default_rng(0), 500)[1], 0.3)
    check_kernel(IndependenceKernel(WIDE, 0.3, acceptance), TARGET.exact)


def test_a_defensive_mixture_is_the_density_of_its_draws():
    mixture = Defensive(Exponential(3.0), Exponential(0.3), share=0.3)
    check_kernel(IndependenceKernel(Proposals(TARGET.logp_batch, mixture), 0.5), TARGET.exact)


def test_flagging_every_accepted_move_fails_the_harness():
    run = run_kernel(IndependenceKernel(WIDE, 0.3), np.random.default_rng(0), draws=12_000)
    with pytest.raises(AssertionError, match="tours are dependent"):
        check_run(run.positions, run.stats["accepted"], TARGET.exact)


@pytest.mark.parametrize("acceptance", [metropolis, barker])
def test_flagged_draws_are_exact_and_independent(acceptance):
    """Theorem 7. Barker's rule needs the modification of Corollary 2."""
    run = check_kernel(IndependenceKernel(WIDE, 0.3, acceptance, np.log(4)), TARGET.exact)
    assert_share(run.stats["exact"], 1 / 4)
    at = np.flatnonzero(run.stats["exact"])
    assert stats.kstest(run.positions[at, 0], "expon").pvalue > 1e-3
    assert stats.spearmanr(run.positions[at - 1, 0], run.positions[at, 0]).pvalue > 1e-3
    assert stats.kstest(run.positions[run.stats["accepted"], 0], "expon").pvalue < 1e-6


def test_a_bound_that_is_exceeded_is_refused():
    with pytest.raises(ValueError, match=r"log_bound=1 is not a bound"):
        run_kernel(IndependenceKernel(WIDE, 0.0, log_bound=1.0), np.random.default_rng(0), draws=99)


def test_the_chosen_threshold_regenerates_most_often():
    rng = np.random.default_rng(0)
    best = choose_threshold(WIDE.draw(rng, 4000)[1])
    low, chosen, high = (
        run_kernel(IndependenceKernel(WIDE, best + shift), rng, draws=10_000).regeneration.mean()
        for shift in (-1, 0, 1)
    )
    assert chosen > 1.1 * max(low, high)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda u, v: v - u, "probabilities"),
        (lambda u, v: np.minimum(0, (v - u) / 2), "invariant"),
        (lambda u, v: metropolis(u, v) - 5.0 * (abs(u - v) < 0.2), "cannot be split"),
    ],
)
def test_bad_rules_are_refused(rule, message):
    with pytest.raises(ValueError, match=message):
        check_acceptance(rule, WIDE.draw(np.random.default_rng(0), 500)[1], 0.3)


def test_a_hopeless_threshold_is_an_error_and_not_a_hang(monkeypatch):
    monkeypatch.setattr(proposals_module, "MAX_REJECTIONS", 1000)
    with pytest.raises(RuntimeError, match="None of 1,000 proposals"):
        IndependenceKernel(WIDE, 50.0).start(np.random.default_rng(0))


def test_proposals_are_evaluated_in_batches():
    sizes = []

    def logp(positions):
        sizes.append(len(positions))
        return TARGET.logp_batch(positions)

    kernel = IndependenceKernel(Proposals(logp, WIDE.density), 0.0)
    run_kernel(kernel, np.random.default_rng(0), draws=5000)
    assert len(sizes) < 20
    assert sum(sizes) < 5600


def test_working_ahead_leaves_no_trace_in_later_runs():
    used, fresh = IndependenceKernel(WIDE, 0.0), IndependenceKernel(WIDE, 0.0)
    last = run_kernel(used, np.random.default_rng(0), draws=30).positions[-1]
    first, second = (
        run_kernel(kernel, np.random.default_rng(1), draws=50, after=last).positions
        for kernel in (used, fresh)
    )
    np.testing.assert_array_equal(first, second)
