"""Compile a model's density with numba into C functions that the engine can call."""

import logging
import warnings
import weakref
from collections.abc import Iterable

import numba
import numpy as np
import pymc as pm
import pytensor
from numba.core.ccallback import CFunc
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorType

from pymc_regen._bridge.flat_model import FlatModel
from pymc_regen._bridge.numba_mode import SAFE_NUMBA, GraphCall
from pymc_regen._kernels.compiled.target import SIGNATURE, Addresses, CompiledTarget, as_pointer
from pymc_regen._types import Array

_log = logging.getLogger("pymc.regen")

# An exception cannot cross a C function, so it becomes a point of no density.
_WRAPPER = """
def call(position, gradient, data):
    try:
        results = graph(carray(position, {size}), {shared})
        for j in range({gradients}):
            gradient[j] = {gradient}
        return results[0].item()
    except Exception:
        return -np.inf
"""
_CHECKED_POINTS = 5
_compiled: "weakref.WeakKeyDictionary[FlatModel, CompiledModel]" = weakref.WeakKeyDictionary()


class NotCompilableError(Exception):
    """The message says what stands in the way, as a clause."""


def is_compiled(flat: FlatModel) -> bool:
    return flat in _compiled


def compiled_model(flat: FlatModel, check: bool = False) -> "CompiledModel":
    """Compile a model once, however often it is sampled.

    It is compared with the model's own density when it is first loaded, and again with ``check``.
    """
    if flat in _compiled and not check:
        return _compiled[flat]
    compiled = _compiled.get(flat) or CompiledModel(flat)
    if not compiled.agrees_with(flat):
        _compiled.pop(flat, None)
        _log.info("The cached density is not this model's. Compiling it again.")
        compiled = CompiledModel(flat, afresh=True)
        if not compiled.agrees_with(flat):
            raise NotCompilableError("numba and PyMC disagree about its density")
    _compiled[flat] = compiled
    return compiled


class CompiledModel:
    """The values of ``pm.Data`` are passed by address, so new ones need no new compilation."""

    def __init__(self, flat: FlatModel, afresh: bool = False) -> None:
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
                makers = [flat.compile(*graph, mode=SAFE_NUMBA).maker for graph in graphs]
                self._functions = [
                    self._compile(maker.fgraph, [i.variable for i in maker.inputs[1:]], afresh)
                    for maker in makers
                ]
        except (UserWarning, NotImplementedError, numba.core.errors.NumbaError) as error:
            reason = str(error).strip().splitlines()[0].split(". ")[0]
            raise NotCompilableError(f"numba cannot compile it ({reason})") from error

    def target(self) -> CompiledTarget:
        """The density at the present values of the data."""
        values = [np.asarray(v.get_value(borrow=True), order="C") for v in self._shared]
        table = np.array([n for v in values for n in (v.ctypes.data, *v.shape)] + [0], np.int64)
        density, with_gradient = (function.address for function in self._functions)
        return CompiledTarget(
            Addresses(density, with_gradient, table.ctypes.data),
            self._work(),
            (self, values, table),
        )

    def agrees_with(self, flat: FlatModel) -> bool:
        """Whether both functions give the model's density at most of a few points.

        Another model's is wrong everywhere. Rounding can spoil one near a singular matrix.
        """
        rng = np.random.default_rng(0)
        try:
            points = np.array(flat.starts(rng, _CHECKED_POINTS))
        except pm.exceptions.SamplingError:  # the user may yet give better initial values
            points = rng.normal(size=(_CHECKED_POINTS, self._size))
        target = self.target()
        found = np.array([target.logp_batch(points), target.logp_and_grad_batch(points)[0]])
        tolerance = 1e-6 if pytensor.config.floatX == "float64" else 1e-3

        def matches(expected: Array) -> bool:
            expected = np.where(expected < np.inf, expected, -np.inf)
            return bool(np.isclose(found, expected, tolerance, tolerance).mean(axis=1).min() > 0.5)

        # PyMC's own function has the last word, but costs a compilation.
        return matches(flat.logp_batch(points)) or matches(np.array(list(map(flat.logp, points))))

    def _work(self) -> float:
        observed = sum(data_sizes(self._observed))
        return 1000.0 + 12 * (observed + self._size) + 0.5 * sum(data_sizes(self._inputs))

    def _compile(self, fgraph: FunctionGraph, shared: list[Variable], afresh: bool) -> CFunc:
        offsets = np.cumsum([0] + [1 + v.type.ndim for v in self._shared]).tolist()
        arguments = []
        for variable in shared:
            at, kind = offsets[self._shared.index(variable)], variable.type
            shape = "".join(f"data[{at + 1 + axis}], " for axis in range(kind.ndim))
            arguments.append(f"carray(as_pointer(data[{at}]), ({shape}), np.dtype('{kind.dtype}'))")
        with_gradient = len(fgraph.outputs) > 1
        source = _WRAPPER.format(
            size=self._size,
            shared=", ".join(arguments),
            gradients=self._size if with_gradient else 0,
            gradient="results[1][j]" if with_gradient else "0.0",
        )
        call = GraphCall(fgraph, source, afresh, carray=numba.carray, as_pointer=as_pointer, np=np)
        return call.c_function(SIGNATURE)


def data_sizes(outputs: Iterable[Variable]) -> list[int]:
    """The number of entries in each constant or shared array that a graph reads."""
    return [
        np.size(v.data if isinstance(v, Constant) else v.get_value(borrow=True))
        for v in graph_inputs(outputs)
        if isinstance(v, Constant | SharedVariable)
    ]
