"""Runs at a few values of the hyperparameters, and estimates at all the others."""
