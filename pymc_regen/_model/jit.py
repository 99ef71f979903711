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
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorType, as_tensor
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_regen._compile.loops.data import wants_columns
from pymc_regen._compile.loops.fusion import PYTENSOR_FUSES_INDEXING
from pymc_regen._compile.numba_mode import (
    SAFE_NUMBA,
    STAGED_NUMBA,
    GraphCall,
    without_known_rewrite_errors,
)
from pymc_regen._display import first_line
from pymc_regen._kernels.compiled.labels import Labels
from pymc_regen._kernels.compiled.target import (
    SIGNATURE,
    Addresses,
    CompiledTarget,
    as_pointer,
    is_null,
)
from pymc_regen._model.engine_space import EngineSpace
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._types import Array

_log = logging.getLogger("pymc.regen")

# An exception cannot propagate out of a C function, so it becomes a log density of -inf.
_WRAPPER = """
def call(position, gradient, data):
    try:
        both = not is_null(gradient)
        results = graph(both, carray(position, {size}), {others})
        for j in range({filled} if both else 0):
            gradient[j] = results[1][j]
        return results[0].item()
    except Exception:
        return -np.inf
"""
_NAMES = {
    "carray": numba.carray,
    "farray": numba.farray,
    "as_pointer": as_pointer,
    "is_null": is_null,
    "np": np,
}
_CHECKED_POINTS = 5
_compiled: "weakref.WeakKeyDictionary[FlatModel, CompiledModel]" = weakref.WeakKeyDictionary()


class NotCompilableError(Exception):
    """The model cannot be compiled. The message is a clause that says why."""


def is_compiled(flat: FlatModel) -> bool:
    """Whether compiled code for the model, at its current sizes, is already in memory."""
    return flat in _compiled and _compiled[flat].adapt_to_sizes(flat)


def compiled_model(flat: FlatModel, check: bool = False) -> "CompiledModel":
    """The compiled form of a model, which is cached for as long as the model lives.

    It is compared with the model's own density when it is first loaded, and again with ``check``.
    """
    if is_compiled(flat) and not check:
        return _compiled[flat]
    compiled = _compiled.pop(flat, None)
    if compiled is None or not (compiled.adapt_to_sizes(flat) and compiled.space.is_current(flat)):
        compiled = CompiledModel(flat)
    if reason := compiled.space.obstacle(flat):
        raise NotCompilableError(reason)
    if not compiled.agrees_with(flat):
        if not compiled.space.summed.any():
            _log.info("The cached density is not this model's. Compiling it again.")
        compiled = CompiledModel(flat, afresh=True, summing=False)
        if not compiled.agrees_with(flat):
            raise NotCompilableError("numba and PyMC disagree about its density")
    _compiled[flat] = compiled
    return compiled


class CompiledModel:
    """A model's log density and gradient as C functions.

    The values of ``pm.Data`` are passed by address, so new ones need no new compilation. With
    ``afresh`` no cached code is read, and with ``summing`` discrete variables are summed out where
    possible.
    """

    def __init__(self, flat: FlatModel, afresh: bool = False, summing: bool = True) -> None:
        if not (flat.has_gradient or flat.layout.discrete.all()):
            raise NotCompilableError("its density has no gradient")
        self.space = space = EngineSpace(flat, summing)
        if reason := space.obstacle(flat):
            raise NotCompilableError(reason)
        self._observed = [flat.model.rvs_to_values[rv] for rv in flat.model.observed_RVs]
        self._lengths = self._size = None
        if flat.growing and not flat.layout.discrete.any():
            self._lengths = pytensor.shared(flat.open_lengths())
            self._size = pytensor.shared(np.array([space.continuous]))
        given, *outputs, tables = space.graphs(flat, self._lengths)
        self._inputs = list(graph_inputs(outputs[:1]))
        read = graph_inputs(outputs if tables is None else [*outputs, tables])
        self._shared = [v for v in read if isinstance(v, SharedVariable)]
        self._shared += [] if self._size is None else [self._size]
        if not all(type(v.type) is TensorType for v in self._shared):
            raise NotCompilableError("its density has random, sparse or labelled shared inputs")
        graphs, mode = [outputs], STAGED_NUMBA
        # Staging prevents the fusion of indexing, which would slow every hierarchical model.
        # Compile the density alone and with its gradient as two functions instead.
        if PYTENSOR_FUSES_INDEXING and _is_indexed(outputs[0]):
            graphs, mode = [[outputs[0], given[0]], outputs], SAFE_NUMBA
        sizes = [space.continuous] * len(graphs)
        if tables is not None:
            graphs.insert(0, [as_tensor(np.float64(0)), tables])
            sizes.insert(0, int((space.high - space.low + 1)[space.summed].sum()))
        try:
            with warnings.catch_warnings(), without_known_rewrite_errors():
                warnings.filterwarnings("error", message=".*object mode")
                warnings.filterwarnings("ignore", category=numba.NumbaPerformanceWarning)
                makers = [flat.compile(given, graph, mode=mode).maker for graph in graphs]
                inputs = [[i.variable for i in maker.inputs[len(given) :]] for maker in makers]
                last = makers[-1].fgraph.inputs[len(given) :]
                self._by_columns = {
                    v
                    for v, own in zip(inputs[-1], last, strict=True)
                    if wants_columns(makers[-1].fgraph, own, v.get_value(borrow=True).shape)
                }
                self._functions = [
                    self._compile(maker.fgraph, shared, size, afresh)
                    for maker, shared, size in zip(makers, inputs, sizes, strict=True)
                ]
                self._tables = None if tables is None else self._functions.pop(0)
        except MemoryError:
            raise
        except Exception as error:  # A changed hook of numba or PyTensor can raise any kind.
            reason = first_line(error).split(". ")[0]
            raise NotCompilableError(f"numba cannot compile it ({reason})") from error

    def adapt_to_sizes(self, flat: FlatModel) -> bool:
        """Adopt the model's current sizes if the code allows it, and return whether they match."""
        if (
            self.space.layout != flat.layout
            and self._lengths is not None
            and self._size is not None
        ):
            self.space = EngineSpace(flat)
            self._lengths.set_value(flat.open_lengths())
            self._size.set_value(np.array([self.space.continuous]))
        return self.space.layout == flat.layout

    def target(self) -> CompiledTarget:
        """The density at the current values of the data, in the coordinates of `space`."""
        return self._bound(self._functions[0], self._functions[-1])

    def completed(self, positions: Array, rng: np.random.Generator) -> tuple[Array, Array | float]:
        """Convert the engine's positions to the model's layout, drawing any summed-out labels.

        Also returns the labels' conditional log probability, to be added to the log density.
        """
        space = self.space
        if len(space.summed) == space.continuous:
            return positions, 0.0
        whole = np.empty((len(positions), len(space.summed)))
        whole[:, space.order] = positions
        if self._tables is None:
            return whole, 0.0
        tables = self._bound(self._tables, self._tables)
        labels = Labels(tables, space.low[space.summed], space.high[space.summed])
        whole[:, space.summed], log_probability = labels.draw(positions, rng)
        return whole, log_probability

    def _bound(self, density: CFunc, both: CFunc) -> CompiledTarget:
        """The two C functions, bound to a table of the addresses and shapes of the data."""
        values = [
            np.asarray(v.get_value(borrow=True), order="F" if v in self._by_columns else "C")
            for v in self._shared
        ]
        table = np.array([n for v in values for n in (v.ctypes.data, *v.shape)] + [0], np.int64)
        addresses = Addresses(density.address, both.address, table.ctypes.data)
        return CompiledTarget(addresses, self._work(), (self, values), self.space.ranges, table)

    def agrees_with(self, flat: FlatModel) -> bool:
        """Whether the compiled log density matches the model's at most of a few test points.

        It is tested both with and without the gradient. A majority is enough: code for another
        model is wrong everywhere, whereas rounding can spoil one point near a singular matrix.
        """
        rng = np.random.default_rng(0)
        try:
            points = np.array(flat.starts(rng, _CHECKED_POINTS))
        except pm.exceptions.SamplingError:  # the user may yet give better initial values
            points = rng.normal(size=(_CHECKED_POINTS, flat.layout.size))
            points = np.where(flat.layout.discrete, flat.initial_position(), points)
        target, reduced = self.target(), points[:, self.space.order]
        with_gradient, gradients = target.logp_and_grad_batch(reduced)
        found = np.array([target.logp_batch(reduced), with_gradient])
        points, log_probability = self.completed(reduced, rng)
        found += log_probability
        # A label value of zero probability adds nothing to the sum, but can make its gradient NaN.
        if self.space.summed.any() and not np.isfinite(gradients).all():
            return False
        tolerance = 1e-6 if pytensor.config.floatX == "float64" else 1e-3

        def matches(expected: Array) -> bool:
            expected = np.where(expected < np.inf, expected, -np.inf)
            return bool(np.isclose(found, expected, tolerance, tolerance).mean(axis=1).min() > 0.5)

        # PyMC's own function is the reference, but is tried last because it must be compiled.
        return matches(flat.logp_batch(points)) or matches(np.array(list(map(flat.logp, points))))

    def _work(self) -> float:
        """A rough cost of one gradient in nanoseconds, from the model's size alone."""
        observed, space = sum(data_sizes(self._observed)), self.space
        copies = 1 + (space.high - space.low)[space.summed].max(initial=0)
        return (
            1000.0
            + 12 * copies * (observed + len(self.space.order))
            + 0.5 * sum(data_sizes(self._inputs))
        )

    def _compile(
        self, fgraph: FunctionGraph, shared: list[Variable], filled: int, afresh: bool
    ) -> CFunc:
        """Compile a graph into a C function that writes ``filled`` entries of its second output."""
        offsets = np.cumsum([0] + [1 + v.type.ndim for v in self._shared]).tolist()
        arguments = []
        if count := self.space.ranges.shape[1]:
            arguments.append(f"carray(as_pointer(data[{offsets[-1]}]), {count}, np.float64)")
        for variable in shared:
            at, kind = offsets[self._shared.index(variable)], variable.type
            shape = "".join(f"data[{at + 1 + axis}], " for axis in range(kind.ndim))
            view = "farray" if variable in self._by_columns else "carray"
            arguments.append(f"{view}(as_pointer(data[{at}]), ({shape}), np.dtype('{kind.dtype}'))")
        lengths: dict[str, object] = {"size": self.space.continuous, "filled": filled}
        if self._size is not None:
            at = offsets[self._shared.index(self._size)]
            lengths = dict.fromkeys(lengths, f"carray(as_pointer(data[{at}]), 1, np.int64)[0]")
        source = _WRAPPER.format(**lengths, others=", ".join(arguments))
        call = GraphCall(fgraph, source, afresh, staged=True, **_NAMES)
        return call.c_function(SIGNATURE)


def _is_indexed(graph: Variable) -> bool:
    return any(v.owner and isinstance(v.owner.op, AdvancedSubtensor) for v in ancestors([graph]))


def data_sizes(outputs: Iterable[Variable]) -> list[int]:
    """The number of entries in each constant or shared array that a graph reads."""
    return [
        np.size(v.data if isinstance(v, Constant) else v.get_value(borrow=True))
        for v in graph_inputs(outputs)
        if isinstance(v, Constant | SharedVariable)
    ]
