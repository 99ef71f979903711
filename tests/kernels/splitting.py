"""The shared harness, applied to a kernel along with the rest of the `Kernel` contract."""

import numpy as np
from scipy import stats

from pymc_regen._kernels.run import run_kernel
from pymc_regen._types import Block
from tests.harness import check_run


def check_kernel(kernel, exact, draws=12_000, seed=0):
    """Run in pieces, so that the kernel must resume from a bare position, and compare ν's draws."""
    rng, blocks = np.random.default_rng(seed), []
    for piece in rng.spawn(draws // 200):
        after = blocks[-1].positions[-1] if blocks else None
        blocks.append(run_kernel(kernel, piece, draws=200, after=after))
    run = Block.join(blocks)
    check_run(run.positions, run.regeneration, exact)
    starts = np.array([kernel.start(rng).position for _ in range(400)])
    p_values = stats.ks_2samp(starts, run.positions[run.regeneration], method="asymp").pvalue
    assert p_values.min() > 1e-4, "start does not draw from the regeneration distribution"
    return run


class Exponential:
    """A proposal for one coordinate, without the overhead of a SciPy distribution."""

    def __init__(self, rate):
        self.rate = rate

    def sample(self, rng, n):
        return rng.exponential(1 / self.rate, (n, 1))

    def logpdf(self, positions):
        return np.log(self.rate) - self.rate * positions[:, 0]


def assert_share(flags, expected):
    """For independent flags: within four standard errors."""
    assert abs(np.mean(flags) - expected) <= 4 * np.sqrt(expected * (1 - expected) / len(flags))
