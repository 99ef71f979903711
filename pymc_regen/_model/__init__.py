"""Models as functions of arrays. This is the only code that knows the internals of PyMC."""
