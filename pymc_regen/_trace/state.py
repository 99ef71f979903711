"""What a trace keeps so that its run can go on: settings, the tuned kernel and last positions.

They are JSON in attributes. A group of arrays without chain and draw dimensions would make
``arviz.concat`` refuse the trace.
"""

import base64
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_regen._compat import Trace, get_group
from pymc_regen._trace.format import check_format
from pymc_regen._types import Array, Tuned

RUN_ATTR = "pymc_regen_run"
STATE_ATTR = "pymc_regen_state"


@dataclass(frozen=True)
class RunState:
    """``settings`` is plain JSON, and ``last`` holds the unconstrained end of each chain."""

    settings: dict[str, Any]
    tuned: Tuned
    last: Array

    def to_attrs(self) -> dict[str, str]:
        tuned = {name: _encode(array) for name, array in self.tuned.items()}
        return {
            RUN_ATTR: json.dumps(self.settings),
            STATE_ATTR: json.dumps({"last": _encode(self.last), "tuned": tuned}),
        }


def read_state(data: Trace) -> RunState:
    """The state that ``rg.sample`` stored with a trace."""
    stats = get_group(data, "sample_stats")
    attrs = {} if stats is None else stats.attrs
    check_format(attrs)
    if RUN_ATTR not in attrs or STATE_ATTR not in attrs:
        raise ValueError(
            "This trace holds no tuned sampler. Only the results of rg.sample and rg.extend do; "
            "those of pm.sample and rg.reweight do not."
        )
    try:
        state = json.loads(attrs[STATE_ATTR])
        tuned = {name: _decode(array) for name, array in state["tuned"].items()}
        return RunState(json.loads(attrs[RUN_ATTR]), tuned, _decode(state["last"]))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The attributes {RUN_ATTR} and {STATE_ATTR} of sample_stats are damaged, so the "
            "tuned sampler cannot be read back."
        ) from error


def _encode(array: Array) -> dict[str, Any]:
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Only numeric arrays can be stored with a trace, not {array.dtype}.")
    text = base64.b64encode(array.tobytes()).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "base64": text}


def _decode(stored: dict[str, Any]) -> Array:
    flat = np.frombuffer(base64.b64decode(stored["base64"]), dtype=stored["dtype"])
    return flat.reshape(stored["shape"]).copy()
