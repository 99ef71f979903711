"""Evaluate a PyTensor graph at many draws with NumPy, compiling nothing."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import collect_default_updates
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_regen._types import Array

_CHUNK_ELEMENTS = 2**18  # small enough for a chunk's intermediate arrays to stay in cache
_PYTHON = Mode(linker="py", optimizer=None)

# PyTensor's Python backend would evaluate these one element at a time.
_WHOLE_ARRAY: dict[str, Callable[..., Array]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1].copy(),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


class _WholeArray(Op):
    __props__ = ("kind", "result")

    def __init__(self, kind: str, result: Any) -> None:
        self.kind, self.result = kind, result

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [self.result()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        value = np.asarray(_WHOLE_ARRAY[self.kind](*inputs), dtype=self.result.dtype)
        outputs[0][0] = value.copy() if value is inputs[0] else value


@node_rewriter([Elemwise])
def _use_whole_arrays(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    kind = type(node.op.scalar_op).__name__
    if kind not in _WHOLE_ARRAY:
        return None
    return [_WholeArray(kind, node.outputs[0].type)(*node.inputs)]


def plain_tensor(variable: Variable) -> Variable:
    """The tensor behind a variable that may have named dimensions."""
    return variable.values if hasattr(variable.type, "dims") else pt.as_tensor(variable)


def _rewritten(outputs: Sequence[Variable], rewriter: Any) -> list[Variable]:
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(rewriter).rewrite(graph)
    return list(graph.outputs)


class BatchFunction:
    """``outputs`` as a function of ``inputs``, each with a leading draw dimension.

    A failed parameter check gives -inf, as in PyMC. Shared variables are read at each call.
    A graph that cannot be vectorised is evaluated draw by draw.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs = [pt.tensor(dtype=v.type.dtype, shape=v.type.shape) for v in inputs]
        own = {v: v.type.filter_variable(new) for v, new in zip(inputs, self._inputs, strict=True)}
        graph = clone_replace([plain_tensor(output) for output in outputs], own)
        graph = _rewritten(graph, local_check_parameter_to_ninf_switch)
        # Without these rewrites log(sigmoid(x)) and its kind underflow. PyTensor 2 finds some of
        # those patterns only before canonicalisation, and others only after it.
        graph = rewrite_graph(graph, include=("stabilize",), clone=False)
        self._outputs = rewrite_graph(graph, include=("canonicalize", "stabilize"), clone=False)
        self._updates = collect_default_updates(inputs=self._inputs, outputs=self._outputs)
        self._variables = list(ancestors(self._outputs))
        self._vectorised = None if self._updates else self._vectorise()
        self._lock = threading.Lock()  # a PyTensor function keeps its values between nodes

    def __call__(self, *arrays: Array) -> list[Array]:
        arrays = tuple(
            np.asarray(array, dtype=v.type.dtype)
            for array, v in zip(arrays, self._inputs, strict=True)
        )
        draws = len(arrays[0])
        chunk = max(1, _CHUNK_ELEMENTS // self._elements_per_draw(arrays))
        results: list[Array] = []
        with self._lock, np.errstate(all="ignore"):
            for start in range(0, max(draws, 1), chunk):
                values = self._evaluate([array[start : start + chunk] for array in arrays])
                results = results or [np.empty((draws, *v.shape[1:]), v.dtype) for v in values]
                for result, value in zip(results, values, strict=True):
                    result[start : start + chunk] = value
        return results

    def _evaluate(self, arrays: list[Array]) -> Sequence[Array]:
        if self._vectorised is not None:
            try:
                return self._vectorised(*arrays)
            except (NotImplementedError, ValueError, TypeError, IndexError):
                pass  # an error of the model's own is raised again below
        rows = [
            [np.array(value) for value in self._single(*map(np.asarray, row))]
            for row in zip(*arrays, strict=True)
        ]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    def _vectorise(self) -> Callable[..., list[Array]] | None:
        batched = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self._inputs]
        try:
            outputs = vectorize_graph(self._outputs, dict(zip(self._inputs, batched, strict=True)))
        except (NotImplementedError, ValueError, TypeError):
            return None
        outputs = [
            new if new.type.ndim > old.type.ndim else new[None]
            for new, old in zip(outputs, self._outputs, strict=True)
        ]
        return _python_function(batched, outputs, {})

    @cached_property
    def _single(self) -> Callable[..., list[Array]]:
        return _python_function(self._inputs, self._outputs, self._updates)

    @cached_property
    def _varying_shapes(self) -> set[tuple[int | None, ...]]:
        varying = set(self._inputs)
        for node in FunctionGraph(outputs=self._outputs, clone=False).toposort():
            if varying.intersection(node.inputs):
                varying.update(node.outputs)
        return {getattr(v.type, "shape", ()) for v in varying}

    @cached_property
    def _data(self) -> list[Variable]:
        return [v for v in self._variables if isinstance(v, Constant | SharedVariable)]

    def _elements_per_draw(self, arrays: Sequence[Array]) -> int:
        """A bound on the largest intermediate: an unknown length is at most the longest known."""
        values = [
            v.data if isinstance(v, Constant) else v.get_value(borrow=True) for v in self._data
        ]
        shapes = [getattr(value, "shape", ()) for value in values] + [a.shape[1:] for a in arrays]
        longest = max((length for shape in shapes for length in shape), default=1)
        return max(math.prod(n or longest or 1 for n in shape) for shape in self._varying_shapes)


def _python_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], updates: dict[Variable, Variable]
) -> Callable[..., list[Array]]:
    if not updates:
        outputs = _rewritten(outputs, _use_whole_arrays)
    return pytensor.function(
        inputs, outputs, updates=updates, mode=_PYTHON, on_unused_input="ignore", trust_input=True
    )
