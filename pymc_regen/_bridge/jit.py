"""Compile a model's density with numba into C functions that the engine can call."""

import hashlib
import warnings
import weakref
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.tensor import TensorType

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._kernels.compiled.target import SIGNATURE, Addresses, Target

# An exception cannot cross a C function, so it becomes a point of no density.
_WRAPPER = """
def density(position, gradient, data):
    try:
        results = graph(carray(position, {size}), {shared})
        for j in range({gradients}):
            gradient[j] = {gradient}
        return results[0].item()
    except Exception:
        return -inf
"""
_compiled: "weakref.WeakKeyDictionary[FlatModel, CompiledModel]" = weakref.WeakKeyDictionary()


class NotCompilableError(Exception):
    """The message says what stands in the way, as a clause."""


@numba.extending.intrinsic
def _as_pointer(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(numba.types.int64), generate


def compiled_model(flat: FlatModel) -> "CompiledModel":
    """Compile a model once, however often it is sampled."""
    if flat not in _compiled:
        _compiled[flat] = CompiledModel(flat)
    return _compiled[flat]


class CompiledModel:
    """The values of ``pm.Data`` are passed by address, so new ones need no new compilation."""

    def __init__(self, flat: FlatModel) -> None:
        if flat.layout.discrete.any():
            raise NotCompilableError("it has discrete variables")
        if not flat.has_gradient:
            raise NotCompilableError("its density has no gradient")
        self._size = flat.layout.size
        self._observed = [flat.model.rvs_to_values[rv] for rv in flat.model.observed_RVs]
        graphs = [flat.flat_graph(gradient) for gradient in (False, True)]
        self._inputs = list(graph_inputs(graphs[0][1]))
        inputs = graph_inputs(graphs[0][1] + graphs[1][1])
        self._shared = [v for v in inputs if isinstance(v, SharedVariable)]
        if not all(type(v.type) is TensorType for v in self._shared):
            raise NotCompilableError("its density has random, sparse or labelled shared inputs")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", message=".*object mode")
                warnings.filterwarnings("ignore", category=numba.NumbaPerformanceWarning)
                self._functions = [self._compile(flat, *graph) for graph in graphs]
        except (UserWarning, NotImplementedError, numba.core.errors.NumbaError) as error:
            reason = str(error).strip().splitlines()[0].split(". ")[0]
            raise NotCompilableError(f"numba cannot compile it ({reason})") from error

    def target(self) -> Target:
        """The density at the present values of the data."""
        values = [np.asarray(v.get_value(borrow=True), order="C") for v in self._shared]
        table = np.array([n for v in values for n in (v.ctypes.data, *v.shape)] + [0], np.int64)
        density, with_gradient = (function.address for function in self._functions)
        return Target(
            Addresses(density, with_gradient, table.ctypes.data),
            self._work(),
            (self, values, table),
        )

    def _work(self) -> float:
        observed = sum(_data_size(v) for v in graph_inputs(self._observed))
        return 1000.0 + 12 * (observed + self._size) + 0.5 * sum(map(_data_size, self._inputs))

    def _compile(self, flat: FlatModel, position: Any, outputs: list[Any]) -> Any:
        graph = flat.compile(position, outputs, mode="NUMBA").maker
        offsets = np.cumsum([0] + [1 + v.type.ndim for v in self._shared]).tolist()
        arguments = []
        for given in graph.inputs[1:]:
            at, kind = offsets[self._shared.index(given.variable)], given.variable.type
            shape = "".join(f"data[{at + 1 + axis}], " for axis in range(kind.ndim))
            arguments.append(f"carray(as_pointer(data[{at}]), ({shape}), np.dtype('{kind.dtype}'))")
        source = _WRAPPER.format(
            size=self._size,
            shared=", ".join(arguments),
            gradients=self._size if len(outputs) > 1 else 0,
            gradient="results[1][j]" if len(outputs) > 1 else "0.0",
        )
        function, key = numba_funcify_and_cache_key(graph.fgraph)
        cache = key is not None and pytensor.config.numba__cache
        names = {"graph": function, "carray": numba.carray, "as_pointer": _as_pointer, "np": np}
        digest = hashlib.sha256(f"{key}{source}{pytensor.config.numba__fastmath}".encode())
        wrapper = compile_numba_function_src(
            source,
            "density",
            {**names, "inf": np.inf, "__name__": __name__},
            cache_key=digest.hexdigest() if cache else None,
        )
        return numba.cfunc(SIGNATURE, cache=cache)(wrapper)


def _data_size(variable: Any) -> int:
    if isinstance(variable, SharedVariable):
        return np.size(variable.get_value(borrow=True))
    return np.size(variable.data) if isinstance(variable, Constant) else 0
