"""The mode search: a look along lines for mass of the target that no draw is near.

The lines follow the coordinates that the change acts on, and pass through draws of their priors.
No line enters the neck of a funnel, so the marginal densities of scales are approximated too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymc_regen._answering.policy import Policy
from pymc_regen._display import listing
from pymc_regen._importance.common_space import blocks, shared_variables
from pymc_regen._importance.runs import Run
from pymc_regen._importance.target import Target
from pymc_regen._importance.weighted import WeightedDraws
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.hierarchy import centred_scales
from pymc_regen._model.joint_density import Values
from pymc_regen._model.priors.forward import sampler_of_variable
from pymc_regen._model.priors.surfaces import untransformed
from pymc_regen._model.ranges import coordinate_ranges
from pymc_regen._problems import Problem, problem
from pymc_regen._trace.reweighted import systematic_resample
from pymc_regen._transport.between.lines import Line, LineSearchTarget, search_lines
from pymc_regen._transport.between.marginal import laplace_marginal
from pymc_regen._types import Array

#: The number of equally weighted draws that give the lines their directions and scales.
DRAWS = 1000
#: Lines pass through the draws at these quantiles of the weights. The second and third are used
#: only as far as that makes at most ``_FEW_LINES`` lines.
_STARTS, _FEW_LINES = np.array([0.5, 0.9, 0.1]), 9
_PRIOR_DRAWS = 32
_SMALL_VARIABLE = 8
#: With more coordinates than this, their effect on the log ratio is found from its gradient.
_MOST_NUDGED = 64
#: The steps that measure that effect otherwise, in standard deviations. The long ones find a
#: support boundary.
_NUDGES = np.array([-8, -1, 1, 8])
#: How far the logarithm of a positive variable is followed above its draws. Further out, densities
#: such as the beta-binomial lose all their digits, and the rounding would pass for a mode.
_HIGHEST_LOG = 18.0


def lines_through(
    answer: WeightedDraws,
    base: Run,
    target: Target,
    policy: Policy,
    rng: np.random.Generator,
    log_ratio: Callable[[Array], Array] | None = None,
    quantiles: Array = _STARTS,
) -> list[Line]:
    """Search the target for mass that an answer would miss, if its draws were not transported.

    ``log_ratio`` gives the log weight at the target's positions, if that is not the plain one.
    The lines pass through the draws at these ``quantiles`` of the weights.
    """
    log_ratio = log_ratio or partial(target.log_ratio, example=base.values)
    if target.ratio is None and answer.route != "sample" and untransformed(base.flat, target.model):
        return []  # A line would leave the surface, such as a simplex, that both priors lie on.
    rows = systematic_resample(special.softmax(answer.log_weights), DRAWS)
    draws = target.flat.unconstrain({name: array[rows] for name, array in answer.values.items()})
    usable = np.isfinite(draws).all(axis=1)
    if not usable.any():
        return []
    draws, log_weights = draws[usable], answer.log_weights[rows][usable]
    lowest, highest = draws.min(axis=0), draws.max(axis=0)
    usual = special.logsumexp(answer.log_weights) - np.log(len(answer.log_weights))
    if answer.route == "sample":
        usual = np.median(log_ratio(draws[::100]))

    def is_large(positions: Array, logp: Array) -> Array:
        """Whether a draw at each position would have a far larger weight than is usual.

        A new run may also miss what the base had, so beyond its draws a far smaller weight counts
        too. A mode that both models have alike, as when labels can switch, does not count.
        """
        excess = log_ratio(positions) - usual
        if answer.route == "sample":
            outside = np.any((positions < lowest) | (positions > highest), axis=1)
            excess = np.where(outside, np.abs(excess), excess)
        return ~(excess <= np.log(policy.largest_weight))

    density = target.density
    searched = LineSearchTarget(
        density.logp, density.gradient if target.flat.has_gradient else None, is_large
    )
    return search(target, draws, log_weights, searched, base.values, policy, rng, quantiles)


def search(
    target: Target,
    draws: Array,
    log_weights: Array,
    searched: LineSearchTarget,
    example: Values,
    policy: Policy,
    rng: np.random.Generator,
    quantiles: Array = _STARTS,
) -> list[Line]:
    """The target's density along lines through some of the ``draws``, which approximate it.

    The draws were resampled by these ``log_weights``, and may have more columns than the target has
    coordinates. ``example`` holds draws of the base.
    """
    flat, size = target.flat, target.flat.layout.size
    starts = draws[np.argsort(log_weights, kind="stable")[(quantiles * len(draws)).astype(int)]]
    ranges = np.full((2, draws.shape[1]), np.nan)
    ranges[:, :size] = coordinate_ranges(flat)
    values = flat.constrain(starts[:1, :size], flat.free_names)
    if target.ratio is None:
        places = _changed_coordinates(target, starts[0, :size], values, example)
    else:
        places = _strongest_coordinates(target, draws, starts[0], ranges)
    # Jumps along lines are all that moves a discrete coordinate in the target's tours.
    if len(discrete := np.flatnonzero(flat.layout.discrete)) <= _SMALL_VARIABLE:
        places = np.r_[places, np.setdiff1d(discrete, places)]
    places = places[: policy.most_lines]
    starts = starts[: max(1, _FEW_LINES // (len(places) or 1))]
    nodes = _prior_positions(target, values, places, rng)
    extra = {int(place): nodes[:, place] for place in places}
    ceilings = np.full(draws.shape[1], np.inf)
    for name, block in blocks(flat).items():
        if getattr(flat.model.rvs_to_transforms[flat.model[name]], "name", "") == "log":
            ceilings[block] = draws[:, block].max(axis=0) + _HIGHEST_LOG
    try:
        return search_lines(draws, starts, extra, ranges, searched, ceilings)
    except IndexError:  # A discrete variable with no stated range is an index.
        extra = {place: own for place, own in extra.items() if np.isnan(ranges[0, place])}
        return search_lines(draws, starts, extra, ranges, searched, ceilings)


def missed_necks(answer: WeightedDraws, target: Target, policy: Policy) -> dict[str, Array]:
    """A point in the neck of each scale's funnel, if that holds mass which the answer misses."""
    flat, necks = target.flat, {}
    if flat.layout.size > policy.marginal_size or not flat.has_gradient:
        return {}
    scales = flat.kept("centred scales", partial(centred_scales, flat.model))
    places = {n: int(b[0]) for n, b in blocks(flat).items() if n in scales and len(b) == 1}
    if not places or not np.isfinite(draws := flat.unconstrain(answer.values)).all():
        return {}
    even = draws[systematic_resample(answer.weights.normalised, DRAWS)]
    # The other scales are held, since their joint mode with their effects is in their own neck.
    free = np.setdiff1d(np.flatnonzero(~flat.layout.discrete), list(places.values()))
    for name, place in places.items():
        if (marginal := laplace_marginal(even, place, free, *target.density)) is not None:
            mass, point = marginal.beyond(draws)
            if mass * answer.weights.mean(draws[:, [place]]).ess.item() > policy.neck_draws:
                necks[name] = point
    return necks


def funnel_problem(names: list[str], remedy: str) -> Problem:
    cause = f"The target has a funnel in {listing(names)}, whose neck the draws do not reach"
    return problem("unseen_mode", names, cause, remedy)


def variables_of(flat: FlatModel, lines: list[Line]) -> list[str]:
    """The names of the variables along whose coordinates the lines run."""
    places = [line.place for line in lines]
    return [name for name, block in blocks(flat).items() if np.isin(block, places).any()]


def mode_problem(flat: FlatModel, lines: list[Line], remedy: str) -> Problem:
    names = variables_of(flat, lines)
    cause = f"The target has another mode in {listing(names)}, which no draw is near"
    return problem("unseen_mode", names, cause, remedy)


def _changed_coordinates(target: Target, start: Array, values: Values, example: Values) -> Array:
    """The coordinates to search in a whole model.

    Those of variables with changed priors come first, and then those of small or discrete ones.
    """
    base, flat = target.base, target.flat
    shared = shared_variables(base, flat)
    own = {name: array[:1] for name, array in example.items()} | {n: values[n] for n in shared}
    before, after = base.terms(base.unconstrain(own)), flat.terms(start[None])
    changed, others = [], []
    for name, block in sorted(blocks(flat).items(), key=lambda item: len(item[1])):
        if name not in shared or not np.isclose(before[name], after[name], 1e-9, 1e-9).all():
            changed.append(block)
        elif len(block) <= _SMALL_VARIABLE or flat.layout.discrete[block].any():
            others.append(block)
    return np.concatenate([np.empty(0, int), *changed, *others])


def _strongest_coordinates(target: Target, draws: Array, start: Array, ranges: Array) -> Array:
    """The coordinates on which the log density ratio depends, the most influential first.

    Their influence is how much the ratio changes over one standard deviation.
    """
    flat, ratio, spread = target.flat, target.ratio, draws.std(axis=0)
    assert ratio is not None
    candidates = np.concatenate([blocks(flat)[name] for name in target.priors or flat.free_names])
    if target.priors and len(candidates) <= _SMALL_VARIABLE:
        return candidates
    strength, discrete = np.zeros(len(start)), flat.layout.discrete
    if len(candidates) > _MOST_NUDGED and flat.has_gradient:
        some = draws[:: max(1, len(draws) // 8)]
        strength = np.abs(ratio.add_gradient(some, np.zeros_like(some))).max(axis=0) * spread
    nudged = candidates[discrete[candidates]] if strength.any() else candidates
    for part in np.array_split(nudged, len(nudged) // _MOST_NUDGED + 1):
        steps = np.zeros((len(part), len(start)))
        steps[np.arange(len(part)), part] = np.where(discrete, 1, spread)[part]
        points = np.vstack([start, *(start + size * steps for size in _NUDGES)])
        change = ratio.at(np.fmin(np.fmax(points, ranges[0]), ranges[1]))
        strength[part] = np.abs(change[1:] - change[0]).reshape(len(_NUDGES), -1).T @ (
            1 / _NUDGES**2
        )
    order = candidates[np.argsort(-np.nan_to_num(strength[candidates], nan=np.inf), kind="stable")]
    return (
        order
        if target.priors or len(candidates) <= _SMALL_VARIABLE
        else order[strength[order] != 0]
    )


def _prior_positions(
    target: Target, values: Values, places: Array, rng: np.random.Generator
) -> Array:
    """Positions at which the searched variables are drawn from their priors, given the others."""
    flat = target.flat
    drawn = {name: np.repeat(array, _PRIOR_DRAWS, axis=0) for name, array in values.items()}
    for name, block in blocks(flat).items():
        if np.isin(block, places).any():
            new = target.priors.get(name)
            if (sampler := new() if new else sampler_of_variable(flat, name)) is not None:
                found = sampler(values, _PRIOR_DRAWS, rng)
                np.moveaxis(drawn[name], 0, -1)[...] = np.moveaxis(found, 0, -1)
    return flat.unconstrain(drawn)
