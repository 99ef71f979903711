"""Markov kernels on flat arrays, one algorithm a module."""
