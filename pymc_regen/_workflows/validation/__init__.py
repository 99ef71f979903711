"""Leave observations out: cross-validation, and the influence of each."""
