"""Estimates and their errors, on plain arrays."""
