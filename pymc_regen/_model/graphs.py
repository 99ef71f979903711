"""Small questions about PyTensor graphs, and repairs of them."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable, ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import NodeRewriter, in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import AND, Add, Exp, Identity, Mul, Pow, Sigmoid, Sqr, Sub
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.random.type import RandomType

_NARROW = ("int8", "uint8", "int16", "uint16")


def plain_tensor(variable: Variable) -> Variable:
    """The tensor behind a variable that may have named dimensions."""
    return variable.values if hasattr(variable.type, "dims") else pt.as_tensor(variable)


def held_value(variable: Variable) -> object:
    """What a constant or a shared variable holds now; None for any other variable."""
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return variable.data if isinstance(variable, Constant) else None


def generators(graphs: Iterable[Variable]) -> list[Variable]:
    """The sources of random numbers that the graphs draw from."""
    return [v for v in ancestors(graphs) if isinstance(v.type, RandomType) and not v.owner]


def is_random(graph: Variable) -> bool:
    """Whether a value depends on a random draw, and not just on the shape of one."""
    if not generators([graph]):
        return False
    return bool(generators([rewrite_graph(graph, ("ShapeOpt", "canonicalize"), clone=True)]))


def rewritten(graphs: Sequence[Variable], *rewriters: NodeRewriter) -> list[Variable]:
    """Copies of the graphs, on the same inputs, after one pass of each rewrite."""
    whole = FunctionGraph(outputs=list(graphs), clone=True, copy_inputs=False)
    for rewriter in rewriters:
        in2out(rewriter).rewrite(whole)
    return list(whole.outputs)


def summands(graph: Variable) -> Variable:
    """The array that a Potential adds up, if it is such a sum, and otherwise the Potential."""
    inner = graph
    while inner.owner and (isinstance(inner.owner.op, Sum | ViewOp) or _applies(inner, Identity)):
        if isinstance(inner.owner.op, Sum) and inner.ndim:
            break
        inner = inner.owner.inputs[0]
    return inner if inner.ndim > graph.ndim else graph


def conjuncts(condition: Variable) -> Iterator[Variable]:
    """The arrays of conditions that a parameter check has gathered into one."""
    op = condition.owner and condition.owner.op
    both = isinstance(op, Elemwise) and isinstance(op.scalar_op, AND)
    gathers = isinstance(op, All | MakeVector | ScalarFromTensor | TensorFromScalar)
    if condition.type.dtype == "bool" and (both or gathers):
        for part in condition.owner.inputs:
            yield from conjuncts(part)
    else:
        yield pt.as_tensor_variable(condition)


def with_elementwise_checks(graph: Variable) -> Variable:
    """PyMC makes every log density -inf if one's parameters are invalid. Here only that one is.

    So an observation that is left out takes its checks with it.
    """
    return rewritten([graph], _check_each_element)[0]


def adds_booleans(graphs: Iterable[Variable]) -> bool:
    """Whether a sum has the type bool. PyTensor's backends disagree on True + True."""
    return any(map(_is_boolean_sum, ancestors(graphs)))


def adds_indicators(graphs: Iterable[Variable]) -> bool:
    """Whether any sum has a term of the type bool."""
    sums = (v.owner for v in ancestors(graphs) if v.owner and _is_sum(v.owner))
    return any(term.type.dtype == "bool" for node in sums for term in node.inputs)


def with_counted_indicators(graphs: Sequence[Variable]) -> list[Variable]:
    """Cast the indicators in each numeric sum, lest a rewrite regroup them into a Boolean one."""
    return rewritten(graphs, _cast_indicators)


def with_overflow_checks(graphs: Sequence[Variable]) -> list[Variable]:
    """Raise OverflowError where small integers overflow, as ν σ² does for the constants 3 and 10.

    PyMC's rewrites may happen to avoid that, so the graph as written then proves nothing.
    """
    return rewritten(graphs, _check_overflow)


@node_rewriter([Elemwise])
def _check_overflow(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    dtype = node.outputs[0].type.dtype
    if dtype not in _NARROW or not isinstance(node.op.scalar_op, Add | Sub | Mul | Pow | Sqr):
        return None
    wide = node.op(*(v.astype("int64") for v in node.inputs))
    return [CheckAndRaise(OverflowError)(wide.astype(dtype), pt.eq(wide.astype(dtype), wide).all())]


@node_rewriter([CheckParameterValue])
def _check_each_element(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    terms, *conditions = node.inputs
    shared, own = list[Variable](), list[Variable]()
    for part in (part for condition in conditions for part in conjuncts(condition)):
        # A parameter that is a vector for each observation has further axes.
        each = (
            part.all(axis=tuple(range(terms.ndim, part.ndim))) if part.ndim > terms.ndim else part
        )
        is_shared = each.ndim < terms.ndim or all(each.type.broadcastable)
        (shared if is_shared or _cannot_fail(part) else own).append(each)
    if not own:
        return None
    for condition in own:
        terms = pt.switch(condition, terms, np.array(-np.inf, terms.dtype))
    checked = node.op(terms, pt.all([part.all() for part in shared])) if shared else terms
    return [node.outputs[0].type.filter_variable(checked)]


def _cannot_fail(condition: Variable) -> bool:
    """Whether it compares a link's output with a constant, as most do. They need not be run."""
    sides = condition.owner.inputs if condition.owner else []
    sides = [v.owner.inputs[0] if v.owner and type(v.owner.op) is DimShuffle else v for v in sides]
    ends = [np.unique(v.data).tolist() for v in sides if isinstance(v, Constant)]
    links = [Sigmoid, Exp] if ends == [[0]] else [Sigmoid] if ends == [[1]] else []
    return any(_applies(v, link) for v in sides for link in links)


def _applies(variable: Variable, kind: type) -> bool:
    return bool(variable.owner) and isinstance(getattr(variable.owner.op, "scalar_op", None), kind)


def _is_sum(node: Apply) -> bool:
    return isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Add | Sub)


def _is_boolean_sum(variable: Variable) -> bool:
    return bool(variable.owner) and _is_sum(variable.owner) and variable.type.dtype == "bool"


@node_rewriter([Elemwise])
def _cast_indicators(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    dtype = node.outputs[0].type.dtype
    if not _is_sum(node) or dtype == "bool" or all(v.type.dtype != "bool" for v in node.inputs):
        return None
    if any(map(_is_boolean_sum, node.inputs)):  # What that means is left to PyMC.
        return None
    return [node.op(*(v.astype(dtype) for v in node.inputs))]
