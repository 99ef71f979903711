"""The artificial atom on plain arrays."""

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_regen._kernels.atom import (
    MAX_REJECTIONS,
    ArtificialAtom,
    AtomKernel,
    AtomMetropolisKernel,
    acceptance,
)
from pymc_regen._kernels.atom_plan import (
    Costs,
    largest_feasible_log_k,
    make_plan,
    slowest_correlation,
)
from pymc_regen._kernels.run import run_kernel
from tests.harness import check_run, scalar_target

NORMAL = scalar_target(lambda y: -(y**2) / 2, -9, 9)
SKEWED = scalar_target(lambda x: -np.exp(x) - x**2 / 2, -10, 5)
GRID = np.linspace(-12, 12, 20_001)[:, None]


class Normal:
    """A scalar re-entry density that counts its draws."""

    def __init__(self, mean, sd):
        self.mean, self.sd, self.drawn = mean, sd, 0

    def sample(self, rng, n):
        self.drawn += n
        return rng.normal(self.mean, self.sd, (n, 1))

    def logpdf(self, X):
        return -(((X[:, 0] - self.mean) / self.sd) ** 2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi))


def random_walk(target, scale=1.0):
    def move(x, rng):
        proposal = x + scale * rng.standard_normal(len(x))
        accepted = -rng.standard_exponential() < target.logp(proposal) - target.logp(x)
        return proposal if accepted else x, {"accepted": accepted}

    return move


def make_atom(target, density, log_k=0.0):
    return ArtificialAtom(target.logp, target.logp_batch, density, log_k)


def overlap(target, density, log_k):
    """The exact number of regenerations a draw, were the atom proposed every time."""
    posterior = np.exp(target.logp_batch(GRID))
    common = np.minimum(posterior, np.exp(log_k + density.logpdf(GRID)))
    return integrate.trapezoid(common) / integrate.trapezoid(posterior)


def check_kernel(kernel, target, rate, draws=12_000):
    block = run_kernel(kernel, np.random.default_rng(0), draws=draws)
    check_run(block.positions, block.regeneration, target.exact)
    lengths = np.diff(np.flatnonzero(block.regeneration))
    assert abs(lengths.mean() - 1 / rate) < 4 * stats.sem(lengths)


@pytest.mark.parametrize("log_k", [-2.0, 0.0])
def test_hybrid_kernel_with_a_misplaced_density(log_k):
    density = Normal(0.3, 1.2)
    kernel = AtomKernel(make_atom(SKEWED, density, log_k), random_walk(SKEWED))
    check_kernel(kernel, SKEWED, overlap(SKEWED, density, log_k))


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_metropolis_form(share):
    density = Normal(0.3, 1.2)
    kernel = AtomMetropolisKernel(make_atom(SKEWED, density), random_walk(SKEWED), share)
    check_kernel(kernel, SKEWED, share * overlap(SKEWED, density, 0.0))


def test_reentering_from_the_density_itself_fails_the_harness():
    atom = make_atom(SKEWED, Normal(0.3, 1.2))
    atom.reenter = lambda rng: Normal(0.3, 1.2).sample(rng, 1)[0]
    with pytest.raises(AssertionError, match="wrong stationary law"):
        check_kernel(AtomKernel(atom, random_walk(SKEWED)), SKEWED, 1.0, draws=5000)


def test_a_density_that_dominates_gives_a_rejection_sampler():
    kernel = AtomKernel(make_atom(NORMAL, Normal(0, 2), np.log(6)), lambda x, rng: (x, {}))
    block = run_kernel(kernel, np.random.default_rng(0), draws=3000)
    assert block.regeneration.all()
    assert stats.kstest(block.positions[:, 0], "norm").pvalue > 1e-4


def test_undefined_densities_are_never_accepted():
    def logp_batch(X):
        return np.log(X[:, 0]) - X[:, 0]

    atom = ArtificialAtom(None, logp_batch, Normal(0, 3), 0.0)
    rng = np.random.default_rng(0)
    assert min(atom.reenter(rng)[0] for _ in range(500)) > 0


def test_a_run_depends_on_its_generator_alone():
    kernel = AtomKernel(make_atom(SKEWED, Normal(0, 1)), random_walk(SKEWED))
    for after in (None, np.array([0.2])):
        first, second = (
            run_kernel(kernel, np.random.default_rng(3), draws=50, after=after) for _ in range(2)
        )
        np.testing.assert_array_equal(first.positions, second.positions)


def test_rejection_is_bounded():
    density = Normal(60, 1)
    with pytest.raises(RuntimeError, match="re-entry density"):
        make_atom(NORMAL, density).reenter(np.random.default_rng(0))
    assert density.drawn < 1.1 * MAX_REJECTIONS


def gaussian_weights(spread, offset=0.0):
    """Log weights under π and under φ, for two normals that lie ``spread`` deviations apart."""
    noise = spread * np.random.default_rng(0).standard_normal((2, 512))
    return offset + spread**2 / 2 + noise[0], offset - spread**2 / 2 + noise[1]


def choose_log_k(under_target, under_reentry, move_cost, correlation):
    limit, costs = largest_feasible_log_k(under_reentry), Costs(move_cost, 1)
    return make_plan(under_target, under_reentry, costs, 1 - correlation, largest_log_k=limit).log_k


def test_k_follows_the_normalising_constant():
    chosen = [
        choose_log_k(*gaussian_weights(2, offset), move_cost=40, correlation=0.5) - offset
        for offset in (0, -1e5)
    ]
    assert chosen[0] == pytest.approx(chosen[1], abs=1e-6)


def test_k_rises_with_the_cost_and_the_slowness_of_the_move():
    def log_k(move_cost, correlation):
        return choose_log_k(*gaussian_weights(2), move_cost=move_cost, correlation=correlation)

    assert log_k(10, 0.2) < log_k(200, 0.2) < log_k(200, 0.95)


def test_k_gives_tours_even_to_a_move_that_needs_none():
    under_target, under_reentry = gaussian_weights(2)
    log_k = choose_log_k(under_target, under_reentry, move_cost=40, correlation=0.0)
    assert acceptance(under_target, log_k).mean() > 0.15


@pytest.mark.parametrize("spread", [0, 5, 50])
def test_k_leaves_reentry_feasible(spread):
    log_k = choose_log_k(*gaussian_weights(spread), move_cost=1e6, correlation=0.999)
    fresh = -(spread**2) / 2 + spread * np.random.default_rng(1).standard_normal(100_000)
    assert np.exp(np.minimum(0, fresh - log_k)).mean() > 100 / MAX_REJECTIONS


def test_a_density_outside_the_support_is_refused():
    with pytest.raises(ValueError, match="zero at 512 of 512"):
        choose_log_k(np.zeros(9), np.full(512, -np.inf), move_cost=1, correlation=0)


def test_pilots_in_different_modes_count_as_slow():
    draws = np.random.default_rng(0).standard_normal((2, 2000, 2)) * [1, 0]
    assert slowest_correlation(list(draws)) < 0.1
    assert slowest_correlation([draws[0], draws[1] + [20, 0]]) > 0.98
