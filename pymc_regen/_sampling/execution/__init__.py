"""Where the pieces of a run are made and kept: workers, Dask and checkpoints."""
