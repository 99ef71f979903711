"""PyTensor's numba backend, with a cache that cannot confuse one graph with another.

Before PyTensor 2.38.3, numba told functions of the same name apart by a counter. The counter runs
alike in every process, so the functions that two processes cached for two models could share a
symbol, and a third process that loaded both ran the first in place of the second. Here a graph's
symbol is random, it has private copies of all that it calls (see ``_jit.sealing``), and functions
that are named by the counter are never read from disk.
"""

import itertools
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numba
import pytensor
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from pytensor.compile.mode import NUMBA, Mode
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.cache import NUMBA_CACHE_PATH
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.link.numba.linker import NumbaLinker

from pymc_regen._compile.loops.data import gamma_of_distinct_counts, long_axis_contiguous
from pymc_regen._compile.loops.fusion import FuseLoops
from pymc_regen._compile.stages import InsertFences, RemoveFences, in_stages
from pymc_regen._jit.cache import DiskCache, digest, source_stamp, spare_directories
from pymc_regen._jit.sealing import SealedCompiler

spare_directories.append(NUMBA_CACHE_PATH)
_STAMP = source_stamp(__name__)


class GraphCall:
    """A wrapper around an optimised graph, which numba compiles and which is cached on disk.

    ``source`` defines a function ``call``, which calls the graph as ``graph``. ``names`` are its
    other globals. They are not in the cache key, so the source must determine them. With
    ``afresh``, nothing is read from any cache, and the result replaces the cached one. For
    ``staged``, see `in_stages`.
    """

    def __init__(
        self,
        fgraph: FunctionGraph,
        source: str,
        afresh: bool = False,
        *,
        staged: bool = False,
        **names: object,
    ) -> None:
        config = pytensor.config
        graph, key = numba_funcify_and_cache_key(fgraph)
        numbering = getattr(FunctionIdentity, "_unique_ids", None)
        bypass_cache = afresh or numbering is None or isinstance(numbering, itertools.count)
        if staged or bypass_cache:
            with config.change_flags(numba__cache=config.numba__cache and not bypass_cache):
                graph = in_stages(fgraph) if staged else numba_funcify_and_cache_key(fgraph)[0]
        identity = digest(key, source, config.numba__fastmath, pytensor.__version__)
        self._cache = NullCache()
        if key is not None and _STAMP is not None and config.numba__cache:
            kind = _WriteOnlyCache if afresh else DiskCache
            self._cache = kind(f"regen-{identity}", _STAMP, lambda: [NUMBA_CACHE_PATH])
        scope: dict[str, Any] = {**names, "graph": graph, "__name__": __name__}
        exec(source, scope)
        self._function = scope["call"]
        self._function.__qualname__ = f"call_{uuid.uuid4().hex}"

    def dispatcher(self) -> Dispatcher:
        """The function for Python to call, which is compiled on first use."""
        dispatcher = numba.njit(pipeline_class=SealedCompiler, no_cfunc_wrapper=True)(
            self._function
        )
        dispatcher._cache = self._cache
        return dispatcher

    def c_function(self, signature: Signature) -> CFunc:
        """The function compiled as a C callback with the given signature."""
        function = CFunc(
            self._function, (signature.args, signature.return_type), {}, {}, SealedCompiler
        )
        function._cache = self._cache
        function.compile()
        return function


class _WriteOnlyCache(DiskCache):
    """A cache that never loads, so that code is compiled again and replaces what was stored."""

    def load_overload(self, signature: object, context: object) -> None:
        return None


class _Linker(NumbaLinker):
    """PyTensor's numba linker, changed to compile through `GraphCall`."""

    def fgraph_convert(self, fgraph: FunctionGraph, **kwargs: object) -> GraphCall:
        inputs = ", ".join(f"x{i}" for i in range(len(fgraph.inputs)))
        return GraphCall(fgraph, f"def call({inputs}): return graph({inputs})")

    def jit_compile(self, call: GraphCall) -> Callable[..., Any]:
        return call.dispatcher()


def without_known_rewrite_errors() -> AbstractContextManager[object]:
    """A context in which PyTensor before 3.4 does not print the rewrites that failed.

    It overflows an int8 when it merges an index into a slice that ends past 128, as for the first
    value of a long random walk. The graph stays valid, so the traceback would only alarm.
    """
    is_old = tuple(map(int, pytensor.__version__.split(".")[:2])) < (3, 4)
    if is_old and pytensor.config.on_opt_error == "warn":
        return pytensor.config.change_flags(on_opt_error="ignore")
    return nullcontext()


# These rewrites are registered only in the modes below. The numbers are positions in PyTensor's
# sequence, which finishes simplifying at 48, fuses at 49, and makes operations in-place from 49.5.
_REWRITES = (
    (in2out(gamma_of_distinct_counts, long_axis_contiguous), 48.91),
    (FuseLoops(), 48.92),
)
_FENCES = ((InsertFences(), 48.93), (RemoveFences(), 49.4))

#: Pass this as ``mode`` wherever ``"NUMBA"`` would serve.
SAFE_NUMBA = Mode(_Linker(), NUMBA.provided_optimizer.register(*_REWRITES))
#: The mode for a graph whose first output will often be needed alone.
STAGED_NUMBA = Mode(_Linker(), NUMBA.provided_optimizer.register(*_REWRITES, *_FENCES))
