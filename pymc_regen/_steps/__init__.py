"""PyMC step methods: thin adapters round the kernels."""
