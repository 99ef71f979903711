"""What a reader needs to know of how a report was made."""

from typing import NamedTuple


class Settings(NamedTuple):
    """``pieces`` counts the run's tours or, unless it is ``regenerative``, its batches."""

    prob: float
    threshold: float
    seed: int
    draws: int
    pieces: int
    regenerative: bool
    versions: dict[str, str]
