"""How our numba functions are compiled, and kept between processes.

numba's own cache will not do. It watches only the file that defines a function, though the machine
code holds all that the function calls. It numbers its files in an index, which two processes can
fill at once. And it raises an error if it finds nowhere to write.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite.binding import Linkage
from numba.core import serialize
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.misc.appdirs import user_cache_dir

_IMPORT = re.compile(r"^ *(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)

#: Where to keep our functions if neither the package nor the user's cache can be written to.
spare_directories: list[Path] = []


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


class DiskCache(NullCache):
    """One file for each signature, which is replaced whole and says what it was compiled from.

    A file is sought in every directory, and written to the first that allows it. One that is
    stale or damaged is as good as absent.
    """

    def __init__(self, name: str, stamp: str, directories: Callable[[], Sequence[Path]]) -> None:
        self._name, self._stamp, self._directories = name, stamp.encode(), directories

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        context.refresh()
        for path in self._paths(signature, context):
            with suppress(Exception), path.open("rb") as file:
                if file.read(len(self._stamp)) == self._stamp:
                    return CompileResult._rebuild(context, *pickle.load(file))
        return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        if result.lifted or result.library.has_dynamic_globals:
            return  # it holds addresses in this process
        content = self._stamp + serialize.dumps(result._reduce())
        for path in self._paths(signature, result.target_context):
            draft = path.with_suffix(f".{uuid.uuid4().hex[:12]}")
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    draft.write_bytes(content)
                    draft.replace(path)
                    return
                finally:
                    draft.unlink(missing_ok=True)

    def _paths(self, signature: object, context: BaseContext) -> list[Path]:
        tools = sys.version, numba.__version__, np.__version__, context.codegen().magic_tuple()
        name = f"{self._name}-{digest(str(signature), tools)}.nbc"
        return [directory / name for directory in self._directories()]


class _SealedLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                # An internal copy would keep its symbol. The JIT then binds later code to it,
                # though the optimiser may have changed its arguments and its result.
                function.linkage = Linkage.private
        super()._optimize_final_module()


class SealedCompiler(Compiler):
    """Makes machine code that calls its own copies of other functions, and no one else's.

    Otherwise a call goes to whichever function of that name the process met first. After a
    compilation that is a copy which was optimised apart, and so rounds differently from the cached
    one. And it may be another function altogether, whose name only happens to be the same.
    """

    _library_class: type[JITCodeLibrary] = _SealedLibrary

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        codegen = self.state.targetctx.codegen()
        self.state.library = self._library_class(codegen, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _PartLibrary(JITCodeLibrary):
    """Left to its callers to optimise and turn into machine code, since each has its own copy."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = Linkage.available_externally
        super()._finalize_final_module()


class _PartCompiler(SealedCompiler):
    _library_class = _PartLibrary


def cached(**options: object) -> Callable[[Callable[..., Any]], Any]:
    """``njit`` with these options, for a function that Python calls."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(pipeline_class=SealedCompiler, **options)(function)
        path = Path(function.__code__.co_filename)
        if stamp := source_stamp(function.__module__):
            name = f"{path.stem}.{function.__name__}"
            dispatcher._cache = DiskCache(name, stamp, lambda: _directories(path.parent))
        return dispatcher

    return decorate


@cache
def source_stamp(module: str) -> str | None:
    """A digest of a module and of all that it imports from its package; None without the source.

    It is taken on import, since by the time of the first call the files may have been upgraded.
    """
    found: dict[str, str] = {}
    pending = [module]
    while pending:
        if (name := pending.pop()) not in found:
            try:
                found[name], imported = _read(name)
            except OSError:
                return None
            pending += imported
    return digest(sorted(found.items()))


@cache
def _read(module: str) -> tuple[str, list[str]]:
    text = Path(sys.modules[module].__file__ or "").read_text("utf-8")
    names = [
        name
        for source, members in _IMPORT.findall(text)
        if source.partition(".")[0] == module.partition(".")[0]
        for name in (source, *(f"{source}.{member}" for member in re.findall(r"\w+", members)))
    ]
    return digest(text), [name for name in names if name in sys.modules]


def _directories(source: Path) -> list[Path]:
    own = f"{source.name}-{digest(os.fspath(source))[:12]}"
    first = Path(numba.config.CACHE_DIR, own) if numba.config.CACHE_DIR else source / "__pycache__"
    return [first, *(Path(d, own) for d in (user_cache_dir("pymc_regen"), *spare_directories))]


# Infinities and NaN carry meaning here, so the flags that assume them away stay off.
# Even so `math.isfinite` can be folded away, as numba computes x - x: compare with inf instead.
_LOOPS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy", "_nrt": False}
_PART = {"pipeline_class": _PartCompiler, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

#: For inner loops. They cannot allocate, and so pay nothing for counting references to arrays.
kernel = cached(nogil=True, **_LOOPS)

#: As ``kernel``, for functions that only other compiled functions call, and that are kept in them.
inner = numba.njit(**_PART, **_LOOPS)

#: As ``inner``, but it may allocate, and its arithmetic is as written whoever calls it.
exact_part = numba.njit(**_PART, fastmath=False)

#: For glue with one caller, into which it is copied.
inlined = numba.njit(inline="always")

#: For functions that may allocate, and whose arithmetic is not reordered.
compiled = cached()

#: As ``compiled``, for a closure, whose code the source files alone do not fix.
uncached = numba.njit
