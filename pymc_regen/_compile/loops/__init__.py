"""A density's elementwise work, as fused loops that LLVM vectorises."""
