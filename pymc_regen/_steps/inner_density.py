"""Whether PyMC's steps sample the model's density, judged by the functions that they compiled."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import DictToArrayBijection
from pymc.step_methods.compound import BlockedStep

from pymc_regen._display import listing
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.graphs import adds_indicators
from pymc_regen._problems import problem, warn
from pymc_regen._types import Array

_GRADIENT_STEPS = (pm.NUTS, pm.HamiltonianMC)
_DISCRETE_STEPS = (pm.BinaryMetropolis, pm.BinaryGibbsMetropolis, pm.CategoricalGibbsMetropolis)
#: A subclass may mean something else by these functions.
_KNOWN = (*_GRADIENT_STEPS, *_DISCRETE_STEPS, pm.Metropolis, pm.Slice)
#: Indicators are miscounted only where two hold at once, which can be rare.
_FEW_POINTS, _MANY_POINTS = 9, 200
#: At points this unlikely, one graph may overflow where another does not.
_HOPELESS_CHANGE = -1e4


def check_near_start(methods: Sequence[BlockedStep], flat: FlatModel) -> None:
    """Refuse, before any tuning, a step that was compiled for an unfinished model."""
    if not _sums_of_indicators(flat):
        jitter = np.random.default_rng(0).uniform(-0.1, 0.1, (_FEW_POINTS, flat.layout.size))
        points = flat.initial_position() + jitter * ~flat.layout.discrete
        _refuse_if_stale(_disagreements(methods, flat, points))


def check_at_draws(methods: Sequence[BlockedStep], flat: FlatModel, draws: Array) -> None:
    """Warn of a step whose density is not the model's where the pilots went."""
    terms = _sums_of_indicators(flat)
    count = min(len(draws), _MANY_POINTS if terms else _FEW_POINTS)
    shares = _disagreements(methods, flat, draws[np.linspace(0, len(draws) - 1, count, dtype=int)])
    if not terms:
        _refuse_if_stale(shares)
    if not shares:
        return
    cause = f"PyMC's {listing(list(shares))} samples another density than the model's"
    remedy = "create the step after the model is complete"
    if terms:
        cause += f", as its backend can add the indicators in {listing(terms)} as a Boolean OR"
        remedy = 'cast each one, as in (x > 0).astype("int64")'
    warn([problem("wrong_density", terms or list(shares), cause, remedy)])


def _sums_of_indicators(flat: FlatModel) -> list[str]:
    return [name for name, graph in flat.term_graphs.items() if adds_indicators([graph])]


def _refuse_if_stale(shares: dict[str, float]) -> None:
    if stale := [name for name, share in shares.items() if share > 0.5]:
        raise ValueError(
            f"{listing(stale)} samples another density than the model's, so it was probably made "
            "before the likelihood or a Potential was added. Create it last, inside the model's "
            "`with` block."
        )


def _disagreements(
    methods: Sequence[BlockedStep], flat: FlatModel, points: Array
) -> dict[str, float]:
    """The steps that misjudge moves of their own variables between points, and how often."""
    layout, shares = flat.layout, {}
    precision = 1e-6 if pytensor.config.floatX == "float64" else 1e-3
    for method in (method for method in methods if type(method) in _KNOWN):
        names = [var.name for var in method.vars]
        own = np.repeat(
            [n in names for n in layout.names], [s.stop - s.start for s in layout.slices]
        )
        moved = (points[:-1] != points[1:])[:, own].any(axis=1)
        before, after = points[:-1][moved], np.where(own, points[1:], points[:-1])[moved]
        if len(before) < 2:
            continue
        # A model may fail at a point that no chain would visit, which tells us nothing.
        with suppress(Exception), np.errstate(all="ignore"):
            old, new = np.split(flat.logp_batch(np.vstack([before, after])), 2)
            pairs = zip(map(layout.unravel, before), map(layout.unravel, after), strict=True)
            found = np.array([_change(method, *pair) for pair in pairs])
            judged = np.isfinite(old) & (found > _HOPELESS_CHANGE)
            wrong = judged & (abs(found - (new - old)) > 1e-3 + precision * (abs(old) + abs(found)))
            if wrong.sum() > 1:
                variables = listing([flat.variable_name(name) for name in names])
                shares[f"{type(method).__name__} for {variables}"] = wrong.sum() / judged.sum()
    return shares


def _change(method: BlockedStep, before: dict[str, Array], after: dict[str, Array]) -> float:
    if isinstance(method, _DISCRETE_STEPS):
        return float(method.fs[0](after) - method.fs[0](before))
    for name, shared in method.shared.items():
        shared.set_value(before[name])
    old, new = (
        DictToArrayBijection.map({var.name: point[var.name] for var in method.vars}).data
        for point in (before, after)
    )
    if isinstance(method, pm.Metropolis):
        return float(method.delta_logp(new, old))
    if isinstance(method, pm.Slice):
        return float(method.logp(new)) - float(method.logp(old))
    function = method._logp_dlogp_func._pytensor_function
    return float(function(new)[0]) - float(function(old)[0])
