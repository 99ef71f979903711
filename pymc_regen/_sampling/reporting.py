"""What a run tells the user while it goes on and when it ends."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pymc_regen._compat import Trace, get_group
from pymc_regen._summaries.diagnose import diagnose
from pymc_regen._summaries.run_checks import MAX_DIVERGENT_SHARE
from pymc_regen._trace import format as fmt
from pymc_regen._types import Block

_log = logging.getLogger("pymc.regen")


def until_interrupted(
    run: Callable[[], list[Block]], so_far: Callable[[], list[Block]]
) -> list[Block]:
    """The chains that ``run`` returns or, after Ctrl-C, what there is of them."""
    try:
        return run()
    except KeyboardInterrupt:
        chains = so_far()
        if not chains:
            raise
        _log.warning("Interrupted. Returning the draws so far; rg.extend can add more.")
        return chains


@contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    """Silence our log, as ``pm.sample(quiet=True)`` does PyMC's."""
    before = _log.disabled
    _log.disabled = before or quiet
    try:
        yield
    finally:
        _log.disabled = before


def log_result(trace: Trace, seconds: float, check: bool) -> None:
    """Say what was drawn, and what ``rg.diagnose`` finds wrong with it."""
    if _log.disabled:
        return
    stats = get_group(trace, fmt.SAMPLE_STATS)
    assert stats is not None
    flags = stats.variables[fmt.REGENERATION].values
    chains, draws = flags.shape
    _log.info(
        f"Sampling took {seconds:.1f} seconds. The trace has {chains} chain{'s' * (chains > 1)} "
        f"of {draws:_} draws, with {flags.sum():_} tours in all."
    )
    if not check:
        return
    report = diagnose(trace)
    for problem in report.problems:
        _log.warning("%s", problem)
    divergences = report.statistics["divergences"]
    if 0 < divergences <= MAX_DIVERGENT_SHARE * flags.size:  # too few for `diagnose` to mind
        _log.warning(
            f"{divergences} of the draws diverged. Raise target_accept or reparameterise the model."
        )
