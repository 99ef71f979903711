"""``rg.extend``: more of a run, from the tuned sampler that its trace holds."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from pymc_regen._bridge.conventions import INTERFACE_ATTR
from pymc_regen._bridge.flat_model import FlatModel, flat_model
from pymc_regen._bridge.identity import differences, record_model
from pymc_regen._bridge.models import ModelLike
from pymc_regen._compat import Trace, get_group, group_names
from pymc_regen._display import listing
from pymc_regen._reweight.pairing import density_disagrees
from pymc_regen._sampling import arguments as check
from pymc_regen._sampling.chains import draw_chains
from pymc_regen._sampling.choose import choose_sampler
from pymc_regen._sampling.engine import CompiledNUTS
from pymc_regen._sampling.execution.protocol import TourSampler
from pymc_regen._sampling.execution.tasks import Runner
from pymc_regen._sampling.output import Arrays, Output
from pymc_regen._sampling.parallel_tours import MAX_TOUR_LENGTH, draw_tours, finish_tours
from pymc_regen._sampling.reporting import log_result, quietly
from pymc_regen._trace import format as fmt
from pymc_regen._trace.schema import RunState, read_state
from pymc_regen._types import Array, Block

_log = logging.getLogger("pymc.regen")

_DENSITY_GROUPS = ("log_likelihood", "log_prior")
_PREDICTIVE_GROUPS = ("posterior_predictive", "predictions", "predictions_constant_data")


def extend(
    data: Trace,
    draws: int | None = None,
    *,
    tours: int | None = None,
    model: ModelLike | None = None,
    step: Any = None,
    reentry: Any = None,
    adapt: Any = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    max_tour_length: int = MAX_TOUR_LENGTH,
    progressbar: bool = True,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
) -> Trace:
    """Go on with a run of :func:`sample`, without tuning again.

    Parameters
    ----------
    data : xarray.DataTree or arviz.InferenceData
        The whole result of :func:`sample` or of this function, perhaps saved and loaded. It is
        left as it is.
    draws : int, optional
        Draws to add to each chain; by default as many as it has.
    tours : int, optional
        Whole tours to add. Each chain first finishes its last tour, and the result is one chain.
    model : Model, optional
        By default, the model in context. It must be the same as before, data included.
    step, reentry, adapt : optional
        A trace holds no Python objects, so pass again any that the run was given.
    cores, executor, max_tour_length, progressbar, quiet, compute_convergence_checks
        As in :func:`sample`.
    random_seed : int, sequence of int or Generator, optional
        By default the run's own seed goes on, so the same call gives the same result.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        The old draws and the new. The groups ``log_likelihood`` and ``log_prior`` are computed
        again, and predictive groups are left out.

    Examples
    --------
    >>> longer = rg.extend(idata, 4000, model=model)
    """
    if draws is not None and tours is not None:
        raise ValueError("Give `draws` or `tours`, not both: either one fixes the run's length.")
    draws = None if draws is None else check.whole_number("draws", draws)
    tours = None if tours is None else check.whole_number("tours", tours, least=0)
    max_tour_length = check.whole_number("max_tour_length", max_tour_length)
    cores = check.core_count(cores)
    check.check_executor(executor)
    state = read_state(data)
    settings = state.settings
    seed = settings.seed if random_seed is None else check.seed_of(random_seed)
    posterior, stats = _whole_run(data, state)
    flat = flat_model(model)
    _check_same_model(data, flat, state)

    show = bool(progressbar) and not quiet
    with quietly(quiet):
        output = _same_output(data, posterior, flat, state.last[0])
        chains, length = state.shape
        draws = draws or length
        output.check_size(chains * length + (chains * draws if tours is None else tours))
        sampler = _same_sampler(flat, state, step=step, reentry=reentry, adapt=adapt)
        old = Arrays(_arrays(posterior, output.names), _arrays(stats, list(map(str, stats))))
        closed = bool(stats.attrs.get(fmt.CLOSED_ATTR))
        extensions = state.extensions + 1

        began = perf_counter()
        workers = min(cores, chains) if tours is None else cores
        with Runner(sampler, state.tuned, seed, extensions, workers, executor) as runner:
            if tours is None:
                made = draw_chains(runner, [None if closed else x for x in state.last], draws, show)
                arrays = _join([old, output.arrays(made)])
                last = np.array([chain.positions[-1] for chain in made])
            else:
                tails: list[Block] = []
                if not closed:
                    ages = np.argmax(old.stats[fmt.REGENERATION][:, ::-1], axis=1) + 1
                    tails = finish_tours(runner, list(state.last), ages, max_tour_length)
                made = []
                if tours:
                    made = draw_tours(runner, tours, max_tour_length, output.check_size, show)
                arrays, last = _as_one_chain(old, tails, made, output), state.last[-1:]
        seconds = perf_counter() - began

        timing = {
            "sampling_time": float(posterior.attrs.get("sampling_time", 0)) + seconds,
            "tuning_steps": settings.tune,
        }
        chains, length = arrays.stats[fmt.REGENERATION].shape
        if settings.model.probes is not None:
            visited = np.concatenate([state.last, *(block.positions for block in made)])
            settings = replace(settings, model=record_model(flat, visited))
        state = RunState(settings, runner.tuned, last, (chains, length), extensions)
        trace = output.trace(arrays, state, tours is not None, timing, _other_groups(data))
        log_result(trace, seconds, compute_convergence_checks)
    return trace


def _check_same_model(data: Trace, flat: FlatModel, state: RunState) -> None:
    record = state.settings.model
    changed = differences(flat, record, deterministics=True)
    if not changed and record.probes is not None and density_disagrees(data, flat):
        changed = ["its density at the draws"]
    if changed:
        raise ValueError(
            f"This is not the model that was sampled: it differs in {listing(changed, 12)}. Pass "
            "the original one, and undo any pm.set_data. To see what another model gives, use "
            "rg.reweight."
        )
    stored = get_group(data, fmt.POSTERIOR)
    if stored is not None and stored.attrs.get(INTERFACE_ATTR) != flat.convention.attrs.get(
        INTERFACE_ATTR
    ):
        raise ValueError(
            "A Bambi model and its backend.model store different intercepts. Pass the one that "
            "rg.sample was given."
        )


def _whole_run(data: Trace, state: RunState) -> tuple[xr.Dataset, xr.Dataset]:
    posterior, stats = get_group(data, fmt.POSTERIOR), get_group(data, fmt.SAMPLE_STATS)
    if posterior is None or stats is None or fmt.WEIGHTED_POSTERIOR in group_names(data):
        raise ValueError("Extend the trace that rg.sample returned, and then reweight that.")
    shape = state.shape
    for group in (posterior, stats):
        found = tuple(group.sizes.get(dim) for dim in fmt.SAMPLE_DIMS)
        if found != shape or any(
            (np.diff(group.get_index(dim)) != 1).any() for dim in fmt.SAMPLE_DIMS
        ):
            raise ValueError(
                f"This trace has been sliced, reordered or joined: its run made {shape[0]} chains "
                f"of {shape[1]} draws. Only a whole run can be extended."
            )
    return posterior, stats


def _same_output(data: Trace, posterior: xr.Dataset, flat: FlatModel, example: Array) -> Output:
    model = flat.model
    known = {*flat.layout.names, *(var.name for var in model.free_RVs + model.deterministics)}
    names = [str(name) for name in posterior.data_vars if name in known]
    lost = [name for name in posterior.data_vars if name not in known]
    lost += [name for name in group_names(data) if name in _PREDICTIVE_GROUPS]
    if lost:
        _log.warning("The extended trace leaves out %s. Compute them again.", lost)
    labelled = [str(dim) for dim in posterior.indexes if dim not in fmt.SAMPLE_DIMS]
    options: dict[str, Any] = {
        "dims": {n: [d for d in posterior[n].dims if d not in fmt.SAMPLE_DIMS] for n in names},
        "coords": {dim: posterior[dim].values for dim in labelled},
    }
    for name in _DENSITY_GROUPS:
        if (group := get_group(data, name)) is not None:
            options[name] = list(group.data_vars)
    return Output(flat, example, names, options)


def _same_sampler(flat: FlatModel, state: RunState, **given: Any) -> TourSampler:
    settings = state.settings
    options = settings.options | {k: v for k, v in given.items() if v is not None}
    if "nuts" not in options and options.get("step") is None:
        options.pop("step", None)  # NUTS had arguments that only a step can bring back.
    if missing := [name for name in given if name not in options]:
        raise ValueError(
            f"This run used {settings.sampler} with its own `{'` and `'.join(missing)}`, which "
            "a trace cannot hold. Pass the same to rg.extend."
        )
    sampler = choose_sampler(flat, **options, engine=settings.sampler == CompiledNUTS.name)
    if sampler.name != settings.sampler:
        raise ValueError(
            f"This run was tuned for {settings.sampler}, and cannot go on with {sampler.name}."
        )
    try:
        sampler.run(state.tuned, np.random.default_rng(0), draws=1)
    except KeyError as error:
        raise ValueError(
            f"The run's tuning lacks {error}, which this sampler needs. Create the step with the "
            "same arguments as before."
        ) from error
    return sampler


def _other_groups(data: Trace) -> dict[str, Any]:
    renewed = (fmt.POSTERIOR, fmt.SAMPLE_STATS, *_DENSITY_GROUPS, *_PREDICTIVE_GROUPS)
    return {name: get_group(data, name) for name in group_names(data) if name not in renewed}


def _arrays(group: xr.Dataset, names: Sequence[str]) -> dict[str, Array]:
    return {name: group[name].transpose(*fmt.SAMPLE_DIMS, ...).values for name in names}


def _as_one_chain(
    old: Arrays, tails: Sequence[Block], more: Sequence[Block], output: Output
) -> Arrays:
    """Each old chain with the rest of its last tour, and then the new tours."""
    parts = []
    for chain in range(len(old.stats[fmt.REGENERATION])):
        parts.append(Arrays(*({k: v[[chain]] for k, v in group.items()} for group in old)))
        if tails and len(tails[chain]):
            parts.append(output.arrays([tails[chain]]))
    return _join([*parts, *(output.arrays([block]) for block in more)])


def _join(parts: Sequence[Arrays]) -> Arrays:
    """Join along the draws. Statistics can differ between versions of PyMC: keep those in all."""
    return Arrays(
        *(
            {
                name: np.concatenate([group[name] for group in groups], axis=1)
                for name in groups[0]
                if all(name in group for group in groups)
            }
            for groups in zip(*parts, strict=True)
        )
    )
