"""Choose the sampler for a model and the user's arguments."""

import logging
from collections.abc import Mapping
from typing import Any
from weakref import WeakSet

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._reentry.density import DensityLike
from pymc_regen._sampling.engine import CompiledNUTS, EngineUnavailable
from pymc_regen._sampling.execution.protocol import TourSampler
from pymc_regen._sampling.step_sampler import StepSampler
from pymc_regen._steps.arguments import Adapt, Steps
from pymc_regen._steps.atom import Atom
from pymc_regen._steps.base import RegenerativeStep

_log = logging.getLogger("pymc.regen")

_ENGINE_OPTIONS = {"target_accept", "max_treedepth"}
_told_of_fallback: WeakSet[FlatModel] = WeakSet()


def choose_sampler(
    flat: FlatModel,
    step: Steps | TourSampler | None = None,
    reentry: DensityLike | None = None,
    *,
    adapt: Adapt | None = None,
    nuts: Mapping[str, Any] | None = None,
    engine: bool = True,
) -> TourSampler:
    """The compiled engine where it can serve, else PyMC's steps in an `Atom`.

    ``step`` may be a sampler that this function returned earlier.
    """
    flat.check_regenerable()
    nuts, adapt = dict(nuts or {}), None if adapt is False else adapt
    if step is not None and nuts:
        raise ValueError(
            f"{', '.join(nuts)} has no effect when `step` is given. Pass it to the step method "
            "itself, as in pm.NUTS(target_accept=0.9)."
        )
    if isinstance(step, list | tuple) and len(step) == 1:
        [step] = step
    if isinstance(step, RegenerativeStep | TourSampler):
        if reentry is not None or adapt is not None:
            raise ValueError(
                f"`reentry` and `adapt` have no effect on {type(step).__name__}, which "
                "regenerates already. Pass them to rg.Atom itself."
            )
        return StepSampler(step, flat) if isinstance(step, RegenerativeStep) else step
    plain = step is None and reentry is None and adapt is None
    if engine and plain and set(nuts) <= _ENGINE_OPTIONS and (compiled := _engine(flat, nuts)):
        return compiled
    if nuts:
        given, chosen = assign_step_methods(flat.model, methods=pm.step_methods.STEP_METHODS)
        options = {"nuts": nuts} if pm.NUTS in chosen else {}
        step = instantiate_steppers(flat.model, given, chosen, step_kwargs=options)
    return StepSampler(Atom(step, reentry, adapt=adapt, model=flat.model), flat)


def _engine(flat: FlatModel, options: Mapping[str, Any]) -> TourSampler | None:
    try:
        return CompiledNUTS(flat, **options)
    except EngineUnavailable as reason:
        if flat not in _told_of_fallback:
            _told_of_fallback.add(flat)
            _log.info(
                "The compiled engine cannot sample this model, as %s. Using PyMC's steps.",
                reason,
            )
        return None
