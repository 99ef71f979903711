"""The names and the version of the stored format."""

from collections.abc import Mapping
from typing import Any

FORMAT_VERSION = 1

POSTERIOR = "posterior"
SAMPLE_STATS = "sample_stats"
SAMPLE_DIMS = ("chain", "draw")

#: Statistic: True where a draw starts a tour.
REGENERATION = "regeneration"
DIVERGING = "diverging"

#: Attribute of the statistics. Traces made by ``pm.sample`` lack it and are read as version 1.
FORMAT_ATTR = "pymc_regen_format"
#: Attribute of the statistics: 1 if the last tour of each chain is known to be whole.
CLOSED_ATTR = "pymc_regen_closed"

# A reweighted result keeps the base draws and their statistics in two further groups.
WEIGHTED_POSTERIOR = "weighted_posterior"
WEIGHTED_STATS = "weighted_stats"
LOG_WEIGHT = "log_weight"
#: Statistics of several runs that are stored end to end as one chain.
RUN = "run"
SOURCE_CHAIN = "source_chain"
FIRST_STAGE = "first_stage"
FIRST_STAGE_TERMS = "first_stage_terms"
#: Attribute of the weighted statistics: a JSON list of the problems found while reweighting.
PROBLEMS_ATTR = "pymc_regen_problems"
#: Attribute of a posterior group that is a resample, whose repeats no error formula allows for.
RESAMPLED_ATTR = "pymc_regen_resampled"


def check_format(attrs: Mapping[Any, Any]) -> None:
    """Refuse statistics that a later release wrote in a format of its own."""
    found = attrs.get(FORMAT_ATTR, FORMAT_VERSION)
    if int(found) > FORMAT_VERSION:
        raise ValueError(
            f"This trace is stored in pymc-regen format {found}, and this release reads formats "
            f"up to {FORMAT_VERSION}. Upgrade pymc-regen."
        )
