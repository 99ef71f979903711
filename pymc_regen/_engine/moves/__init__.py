"""The engine's moves, one a file. Each is a compiled function ``move(chain, info, rng)``.

A move that explores keeps φ^(1−β) π^β at the chain's level. It changes ``chain.x`` in place, brings
``chain.state`` up to date with `jumped` and `locate`, and reports to ``info``, the draw's row of
statistics. It cannot allocate, and knows the model only by its density.
"""
