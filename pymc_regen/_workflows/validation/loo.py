"""``rg.loo``: cross-validation in which every fold takes the cheapest route that works."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pymc_regen._compat import Trace
from pymc_regen._model.models import ModelLike
from pymc_regen._model.ratios.observations import observed_name
from pymc_regen._problems import by_kind, warn
from pymc_regen._types import Array, Seed
from pymc_regen._workflows.asking.asker import Asker, open_run, run_doubts
from pymc_regen._workflows.asking.crew import Crew
from pymc_regen._workflows.asking.units import By, Units, units_of
from pymc_regen._workflows.validation import scores
from pymc_regen._workflows.validation.elpd_data import ELPDData, Validation, elpd_data
from pymc_regen._workflows.validation.folds import Fold, check_independent, future_folds, k_folds


def loo(
    data: Trace,
    *,
    by: By = None,
    var_name: str | None = None,
    model: ModelLike | None = None,
    folds: int | ArrayLike | None = None,
    future: int | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> ELPDData:
    """Cross-validate a model from one run, leaving no fold unanswered.

    Each fold takes the cheapest route of :func:`what_if` that can be trusted: plain weights, moved
    draws, or a new run. The trace needs no ``log_likelihood`` group.

    Parameters
    ----------
    data : DataTree or InferenceData
        A trace from any sampler. Without regeneration indicators, errors are from batch means.
    by : array or str, optional
        Leave out and predict whole groups: a label for each observation, or the name of a
        dimension, of the ``pm.Data`` that holds the labels, or of a column of Bambi's data.
    var_name : str, optional
        The observed variable, if the model has several.
    model : pymc.Model or bambi.Model, optional
        The model that was sampled, by default the one in context.
    folds : int or array, optional
        For K-fold validation: K, or the fold of each observation. For a given K, all models with
        as many observations or groups get the same folds.
    future : int, optional
        For a time series: predict each observation after this many from those before it. With
        ``by``, its sorted labels are the periods.
    cores, executor
        Where folds run, as in :func:`sample`. The result does not depend on it. By default, other
        processes are started only for long work.
    random_seed : int or Generator, optional
        Fixes the result. By default the same trace always gives the same one.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    arviz ELPDData
        Pointwise, as ``az.compare`` needs. It also has ``mcse``, the Monte Carlo error of the
        total; ``mcse_i`` and ``route`` for each observation or group; and ``problems``.
        ``pareto_k`` is that of the weights that were used: 0 if they are nearly equal, and
        infinite for a fold in doubt.

    Warns
    -----
    RegenWarning
        If the run or a fold cannot be trusted, with the cause.

    References
    ----------
    - Vehtari, Gelman and Gabry (2017), https://doi.org/10.1007/s11222-016-9696-4
    - Bürkner, Gabry and Vehtari (2020), https://doi.org/10.1080/00949655.2020.1783262

    Examples
    --------
    >>> by_county = rg.loo(idata, by=county, model=model)
    >>> az.compare({"a": rg.loo(idata, model=model), "b": rg.loo(idata_b, model=model_b)})
    """
    if folds is not None and future is not None:
        raise TypeError("Give folds or future, not both.")
    crew = Crew(cores, executor, progressbar)
    run, asker = open_run(data, model, random_seed)
    observations = asker.observations(observed_name(run.flat.model, var_name, "var_name"))
    units = units_of(run, observations, by)
    if future is not None:
        if by is None and units.like.ndim > 1:  # Time runs along the rows.
            units = units_of(run, observations, str(units.like.dims[0]))
        plan = future_folds(units, observations, future)
    else:
        check_independent(observations)
        plan = [] if folds is None else k_folds(units, observations, folds)
    found, fitted = (
        _by_folds(crew, asker, units, plan) if plan else _one_at_a_time(crew, asker, units)
    )

    def gathered(name: str) -> Array:
        parts = np.concatenate([getattr(part, name) for part in found])
        whole = np.zeros(len(units), parts.dtype)
        whole[np.concatenate([part.units for part in found])] = parts
        return whole

    doubts = {unit: own for part in found for unit, own in part.problems.items()}
    shapes = gathered("pareto_k")
    shapes[list(doubts)] = np.inf
    shared = np.sum([part.shared for part in found], axis=0)
    variance = shared @ shared + sum(part.added for part in found)
    value, se = gathered("value"), gathered("se")
    arrays = {"elpd_i": value, "pareto_k": shapes, "fitted": fitted, "mcse_i": se}
    arrays["route"] = np.array(scores.ROUTES)[gathered("route")]
    pointwise, pareto_k, within, mcse_i, route = (
        units.labelled(array, name)[int(future or 0) :] for name, array in arrays.items()
    )
    labels = units.labels() if doubts else []
    problems = run_doubts(run) + by_kind({labels[u]: doubts[u] for u in sorted(doubts)})
    warn(problems)
    return elpd_data(
        Validation(
            pointwise,
            pareto_k,
            within,
            run.draws.tours.draws,
            None if folds is None else len(plan),
            None if future is None else int(future),
            float(np.sqrt(variance)) if np.isfinite(se).all() else np.nan,
            mcse_i,
            route,
            problems,
        )
    )


def _one_at_a_time(crew: Crew, asker: Asker, units: Units) -> tuple[list[scores.Scores], Array]:
    blocks = units.blocks(asker.run.draws.tours.draws)
    tasks = [partial(scores.by_plain_weights, units, block) for block in blocks]
    screened = crew.map("Weighing the draws", asker, tasks, moves=False)
    pairs = [pair for part in screened for pair in zip(part.hard, part.passed, strict=True)]
    hard = [partial(scores.of_one_unit, units, *pair) for pair in pairs]
    found = [part.easy for part in screened] + crew.map("Hard folds", asker, hard)
    return found, np.concatenate([part.fitted for part in screened])


def _by_folds(
    crew: Crew, asker: Asker, units: Units, plan: Sequence[Fold]
) -> tuple[list[scores.Scores], Array]:
    blocks = units.blocks(asker.run.draws.tours.draws)
    tasks = [partial(scores.fitted_densities, units, block) for block in blocks]
    fitted = np.concatenate(crew.map("Fitted densities", asker, tasks, moves=False))
    each = [partial(scores.of_a_fold, units, fold, len(plan)) for fold in plan]
    return crew.map("Folds", asker, each), fitted
