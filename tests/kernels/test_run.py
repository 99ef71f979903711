import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymc_regen._kernels.run import run_kernel
from pymc_regen._types import Draw


class Counter:
    """Counts up in one buffer, and regenerates where ``flags`` says."""

    def __init__(self, flags):
        self.flags, self.buffer = flags, np.zeros(1)

    def start(self, rng):
        self.buffer[:] = 0
        return Draw(self.buffer, True)

    def step(self, position, rng):
        self.buffer[:] = position + 1
        flag = self.flags[int(self.buffer[0]) % len(self.flags)]
        return Draw(self.buffer, flag, {"size": 0.5, "moved": True})


@given(st.lists(st.booleans(), min_size=1), st.integers(1, 60), st.integers(0, 8), st.booleans())
def test_stops_at_the_draws_or_just_short_of_one_tour_too_many(flags, draws, tours, fresh):
    after = None if fresh else np.zeros(1)
    whole = run_kernel(Counter(flags), None, draws=draws, after=after)
    np.testing.assert_array_equal(whole.positions[:, 0], np.arange(draws) + (not fresh))
    assert not whole.closed

    block = run_kernel(Counter(flags), None, draws=draws, tours=tours, after=after)
    within = np.cumsum(whole.regeneration) <= tours
    np.testing.assert_array_equal(block.positions, whole.positions[within])
    assert block.closed == (not within.all())


def test_statistics_that_a_draw_leaves_out_are_filled():
    block = run_kernel(Counter([False]), None, draws=2)
    np.testing.assert_array_equal(block.stats["size"], [np.nan, 0.5])
    assert block.stats["moved"].tolist() == [False, True]
    declared = run_kernel(Counter([False]), None, draws=1, stats={"count": int})
    assert {name: v.tolist() for name, v in declared.stats.items()} == {"count": [0]}
