"""A density and its gradient as one numba function, which can stop after the density."""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_typify
from pytensor.tensor.elemwise import Elemwise

from pymc_regen._jit import exact_part


def first_stage(fgraph: FunctionGraph) -> set[Apply]:
    """The nodes that the first output needs."""
    return {v.owner for v in ancestors(fgraph.outputs[:1]) if v.owner}


class _Fence(ViewOp):
    pass


class RaiseFences(GraphRewriter):
    """Keep PyTensor from fusing the two stages, which would make the first wait for the second."""

    def apply(self, fgraph: FunctionGraph) -> None:
        first = first_stage(fgraph)
        shared = {v for node in first for v in node.inputs + node.outputs}
        for node in fgraph.toposort():
            if node not in first and isinstance(node.op, Elemwise):
                for place, v in enumerate(node.inputs):
                    if v in shared and not (isinstance(v, Constant) and v.data.size == 1):
                        fgraph.change_node_input(node, place, _Fence()(v), "raise_fences")


class LowerFences(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        for node in fgraph.toposort():
            if isinstance(node.op, _Fence):
                fgraph.replace(node.outputs[0], node.inputs[0], "lower_fences")


def in_stages(fgraph: FunctionGraph) -> Callable[..., Any]:
    """``f(both, *inputs)``, of a graph with two outputs.

    Unless ``both``, only the first is computed, and the first input stands in for the second.
    """
    names = {variable: f"x{i}" for i, variable in enumerate(fgraph.inputs)}
    lines = [f"def graph(both, {', '.join(names.values())}):"]
    scope: dict[str, Any] = {"__name__": __name__}

    def listed(variables: list[Variable]) -> str:
        for variable in variables:
            name = names.setdefault(variable, f"x{len(names)}")
            if isinstance(variable, Constant):
                scope[name] = numba_typify(variable.data)
        return ", ".join(names[variable] for variable in variables)

    def add(node: Apply, copied: Sequence[int] = ()) -> None:
        name = f"f{len(lines)}"
        scope[name], _ = numba_funcify_ensure_cache(node.op, node=node)
        given = [listed([v]) + ".copy()" * (i in copied) for i, v in enumerate(node.inputs)]
        lines.append(f"{listed(node.outputs)} = {name}({', '.join(given)})")

    nodes, first, waits_for = fgraph.toposort(), first_stage(fgraph), fgraph.orderings()
    for node in nodes:
        if node in first:
            # It may not overwrite an array that the second stage has yet to read.
            overwritten = [i for places in node.op.destroy_map.values() for i in places]
            add(node, () if first.issuperset(waits_for.get(node, ())) else overwritten)
    lines.append(f"if not both: return {listed(fgraph.outputs[:1])}, x0")
    for node in nodes:
        if node not in first:
            add(node)
    lines.append(f"return {listed(fgraph.outputs)}")
    exec("\n    ".join(lines), scope)
    return exact_part(scope["graph"])
