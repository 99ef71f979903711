"""Graphs to machine code. With ``_jit``, this is all that uses the internals of numba and LLVM."""
