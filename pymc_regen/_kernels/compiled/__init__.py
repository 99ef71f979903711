"""Compiled building blocks: the call to a model's density, and the NUTS trajectory."""
