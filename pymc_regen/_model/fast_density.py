"""A model's density for a fit that will evaluate it and its gradient thousands of times."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.jit import NotCompilableError, compiled_model, data_sizes, is_compiled
from pymc_regen._types import Array

_log = logging.getLogger("pymc.regen")

#: With fewer parameters and observations than this, NumPy is done in a fraction of a second.
_WORTH_COMPILING = 200


class FastDensity(NamedTuple):
    """Both take a row for each point of the unconstrained space."""

    logp: Callable[[Array], Array]
    gradient: Callable[[Array], Array]


def fast_density(flat: FlatModel, may_compile: bool = True) -> FastDensity:
    """At the present data. The choice rests on the model alone, so that a seed fixes the result."""
    observed = sum(data_sizes([flat.model.rvs_to_values[rv] for rv in flat.model.observed_RVs]))
    large = observed + flat.layout.size > _WORTH_COMPILING
    if may_compile and large and not flat.layout.discrete.any():  # labels may be summed out
        if not is_compiled(flat):
            _log.info("Compiling the model...")
        with suppress(NotCompilableError):
            target = compiled_model(flat, check=True).target()
            return FastDensity(target.logp_batch, lambda x: target.logp_and_grad_batch(x)[1])
    return FastDensity(flat.logp_batch, flat.grad_batch)
