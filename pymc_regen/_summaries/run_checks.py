"""Problems of a whole run, each told in one sentence with a remedy."""

import inspect
import math
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pymc_regen._display import listing
from pymc_regen._estimators.health import (
    has_long_tour,
    infinite_variance_limit,
    length_shape,
    pareto_shape,
)
from pymc_regen._estimators.ratio import MIN_TOURS, Weights
from pymc_regen._estimators.tours import Tours
from pymc_regen._trace.read import Draws

#: The chance that any one test raises a false alarm in a run, however many variables it has.
LEVEL = 0.005
MAX_LENGTH_VARIATION = 0.01  # Mykland, Tierney and Yu (1995)
MAX_PARETO_K = 0.5  # beyond it the weights have no variance
# The estimate of k runs low in just those runs that miss the tail, so uneven weights get a margin.
_K_MARGIN = 0.05
_UNEVEN_MEAN_SQUARE = 1.25
FEW_TOURS = 30
FEW_BATCHES = 16
FEW_EFFECTIVE_TOURS = 100
MAX_TOUR_SHARE = 0.05
MAX_DIVERGENT_SHARE = 0.002
_SHORTEST_COMPARED = 20

_CLOSER = "sample the target itself, or pool runs that lie closer to it"
_REENTRY = "tune for longer, reparameterise the model, or pass a wider reentry density"
_RESEED = "so errors are too small: join only runs that had different seeds"


def run_problems(draws: Draws) -> list[str]:
    """All that is wrong with a run, whichever variable is looked at."""
    problems = [*draws.stored_problems, *weight_problems(draws.weights), *_chain_problems(draws)]
    if draws.divergences > MAX_DIVERGENT_SHARE * draws.tours.draws:
        problems.append(
            f"{draws.divergences} divergences show that the sampler cannot enter part of the "
            "posterior, which biases estimates: reparameterise the model or raise target_accept."
        )
    return problems


def weight_problems(weights: Weights) -> list[str]:
    """What is wrong with the tours of each run, and with the weights."""
    tours = weights.tours
    if tours.runs == 1:
        problems = _tour_problems(tours)
    else:
        each = [_tour_problems(tours.only(run)) for run in range(tours.runs)]
        problems = [f"Run {run}: {text}" for run, found in enumerate(each) for text in found]
    if weights.log_weights is None or not Weights(tours).enough_tours:
        return problems

    uneven = tours.draws * (weights.normalised @ weights.normalised) > _UNEVEN_MEAN_SQUARE
    if (shape := pareto_shape(weights.normalised)) > MAX_PARETO_K - _K_MARGIN * uneven:
        problems.append(
            f"The weights are heavy-tailed (Pareto k = {shape:.2f}), so the target has mass that "
            f"the draws rarely reach and errors are too small: {_CLOSER}."
        )
    effective = weights.effective_tours
    few = FEW_EFFECTIVE_TOURS if tours.regenerative else FEW_BATCHES
    if not weights.enough_tours or effective < min(few, Weights(tours).effective_tours / 2):
        outcome = "a reliable error" if weights.enough_tours else "any error"
        problems.append(
            f"The weights leave {effective:.1f} effective {pieces(tours)} of {len(tours)}, too few "
            f"for {outcome}: {_CLOSER}."
        )
    return problems


def pieces(tours: Tours) -> str:
    return "tours" if tours.regenerative else "batches"


def tours_for_stable_lengths(tours: Tours) -> int:
    """How many tours bring ĉ down to its limit (Brockwell and Kadane 2005, §3.1)."""
    return math.ceil(len(tours) * tours.length_variation / MAX_LENGTH_VARIATION)


def further_tours(tours: Tours) -> int:
    return max(0, tours_for_stable_lengths(tours) - len(tours))


def _tour_problems(tours: Tours) -> list[str]:
    whole = tours.fewest_whole
    if not tours.regenerative:
        if whole >= FEW_BATCHES:
            return []
        outcome = "reliable errors" if whole >= MIN_TOURS else "any error"
        return [f"Too few draws ({tours.draws}) for {outcome} by batch means: sample for longer."]

    problems = []
    if whole < FEW_TOURS or not Weights(tours).enough_tours:
        outcome = "reliable errors" if Weights(tours).enough_tours else "any error"
        effective = Weights(tours).effective_tours
        problems.append(
            f"Too few tours ({whole} whole, {effective:.1f} effective) for {outcome}: sample for "
            f"longer with rg.extend or, if tours are long, {_REENTRY}."
        )
    elif more := further_tours(tours):
        problems.append(
            f"Tour lengths vary too much for {len(tours)} tours (ĉ = {tours.length_variation:.3f}, "
            f"above {MAX_LENGTH_VARIATION}): add about {more} more with rg.extend."
        )
    if whole < FEW_TOURS:
        return problems

    longest = int(np.argmax(tours.lengths))
    length = tours.lengths[longest]
    in_chain = tours.lengths[tours.chain == tours.chain[longest]].sum()
    # Lengths that are exponential reach about log R times their mean by chance.
    unusual = length > 2 * np.log(len(tours)) * np.median(tours.lengths)
    limit = infinite_variance_limit(len(tours), LEVEL)
    if unusual and (length > MAX_TOUR_SHARE * tours.draws or length > in_chain / 2):
        kind = "One" if tours.whole[longest] else "An unfinished"
        problems.append(
            f"{kind} tour holds {length / tours.draws:.0%} of the draws, so a chain was stuck "
            f"where it could not regenerate: {_REENTRY}."
        )
    elif has_long_tour(tours) and (shape := length_shape(tours)) > limit:
        problems.append(
            f"Tour lengths are heavy-tailed (Pareto k = {shape:.2f}), so rare long tours are "
            f"missing and errors are too small: {_REENTRY}."
        )
    return problems


def _chain_problems(draws: Draws) -> list[str]:
    """Faults that are plain to see: a chain that never moves, and draws that are there twice."""
    chains, length = draws.shape
    arrays = [
        values.reshape(chains, length, -1)
        for values in draws.values().values()
        if values.dtype.kind == "f" and values.size
    ]
    if not arrays or length < _SHORTEST_COMPARED:
        return []

    def same(one: Any, other: Any) -> bool:
        """Whether two selections of draws agree, judged by their last draws if those differ."""
        return all(
            ((a[one][part] == a[other][part]) | np.isnan(a[one][part])).all()
            for part in (-1, slice(None))
            for a in arrays
        )

    labels = list(map(str, draws.posterior.get_index("chain")))
    moving = [c for c in range(chains) if not same(np.s_[c, 1:], np.s_[c, :1])]
    # With rare events alone, as in a float indicator, chains can agree or rest by chance.
    if not any(len(np.unique(a[moving, :, 0])) > 2 for a in arrays):
        return []
    problems = []
    if stuck := [labels[c] for c in range(chains) if c not in moving]:
        problems.append(
            f"Chain {listing(stuck)} is stuck at one point, which biases estimates: check its "
            "starting point and step size, and sample again."
        )
    half, first = length // 2, moving[0]
    by_end = sorted(moving, key=lambda c: b"".join(a[c, -1].tobytes() for a in arrays))
    if twins := next((pair for pair in pairwise(by_end) if same(*pair)), None):
        problems.append(f"Chains {listing([labels[c] for c in twins])} are identical, {_RESEED}.")
    elif same(np.s_[first, :half], np.s_[first, -half:]):
        problems.append(f"The later draws repeat the earlier ones, {_RESEED}.")
    return problems


def warn(problems: Sequence[str]) -> None:
    """Show problems as one warning, at the line of the user's code that led here."""
    if not problems:
        return
    package, level = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn("\n".join(problems), stacklevel=level)
