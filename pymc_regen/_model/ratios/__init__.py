"""Targets that are the sampled density times a cheap factor, and so share its compilation."""
