"""The summary table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_regen._compat import Trace
from pymc_regen._estimators.functionals import quantile_values, standard_deviation
from pymc_regen._estimators.health import weight_shape
from pymc_regen._estimators.rhat import rank_rhat
from pymc_regen._problems import warn
from pymc_regen._summaries.column_checks import ColumnChecks
from pymc_regen._summaries.columns import Columns, FilterVars, VarNames
from pymc_regen._summaries.run_checks import run_problems
from pymc_regen._trace.read import read

#: Looser than ArviZ's 1.01, which one of many well-mixed variables would pass by chance.
_MAX_RHAT = 1.1


def summary(
    data: Trace,
    var_names: VarNames = None,
    filter_vars: FilterVars = None,
    coords: Mapping[str, Any] | None = None,
    *,
    ci_prob: float = 0.89,
    round_to: int | None = None,
) -> pd.DataFrame:
    """Summarise a posterior, with regenerative standard errors and their warnings.

    Parameters
    ----------
    data : DataTree or InferenceData
        A trace, or the result of :func:`reweight`. A trace without regeneration indicators
        gets its errors from batch means.
    var_names : str or list of str, optional
        The variables to include, by default all. A leading ``~`` leaves one out.
    filter_vars : {None, "like", "regex"}, optional
        Read ``var_names`` as whole names, as parts of names, or as regular expressions.
    coords : dict, optional
        The coordinates to include.
    ci_prob : float, default 0.89
        The probability of the equal-tailed credible interval.
    round_to : int, optional
        Decimals to round to. By default nothing is rounded.

    Returns
    -------
    pandas.DataFrame
        A row for each scalar, labelled as by ``az.summary``, with these columns.

        - ``mean``, ``sd``, ``eti89_lb``, ``eti89_ub``: the posterior.
        - ``mcse_mean``, ``mcse_sd``: Monte Carlo standard errors; NaN with too few tours.
        - ``mean_lb``, ``mean_ub``: a 95% Student-t interval for the exact posterior mean.
        - ``ess``: the effective sample size of the mean.
        - ``tours``: the number of tours, counting each chain's unfinished one.
        - ``r_hat``: rank-normalised split R-hat of the unweighted draws.
        - ``pareto_k``: the tail shape of the weights, for a reweighted result only.
        - ``method``: for a trace without indicators only, which says so here.
        - ``warning``: why not to trust the row, or an empty string.

    See Also
    --------
    diagnose : The warnings in full, with the statistics behind them.
    """
    check_probability("ci_prob", ci_prob)
    draws = read(data, coords)
    columns = Columns(draws.posterior, var_names, filter_vars)
    weights, tours = draws.weights, draws.tours
    checks = ColumnChecks(len(columns))
    blocks = []
    for values in columns.blocks():
        mean = weights.mean(values)
        sd = standard_deviation(mean)
        limits = quantile_values(weights, values, [(1 - ci_prob) / 2, (1 + ci_prob) / 2])
        # Runs of different models are not meant to agree.
        rhat = rank_rhat(values, tours.chains) if tours.runs == 1 else np.nan * mean.value
        checks.add(mean, sd, unmixed=rhat > _MAX_RHAT)
        blocks.append(
            [mean.value, sd.value, *limits, mean.se, sd.se, *mean.interval(), mean.ess, rhat]
        )

    interval = f"eti{100 * ci_prob:g}"
    names = ["mean", "sd", f"{interval}_lb", f"{interval}_ub", "mcse_mean", "mcse_sd"]
    names += ["mean_lb", "mean_ub", "ess", "r_hat"]
    table = pd.DataFrame(np.hstack(blocks).T, index=columns.labels, columns=names)
    table.insert(names.index("r_hat"), "tours", len(tours) if tours.regenerative else 0)
    if draws.reweighted:
        table["pareto_k"] = weight_shape(weights)
    if not tours.regenerative:
        table["method"] = draws.method
    shared = run_problems(draws)
    table["warning"] = [
        " ".join(shared + checks.of_column(*column)) for column in enumerate(columns.labels)
    ]
    if not weights.enough_tours:
        warn(shared)
    return table if round_to is None else table.round(round_to)


def check_probability(name: str, value: float | None) -> float:
    if value is None or not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return value
