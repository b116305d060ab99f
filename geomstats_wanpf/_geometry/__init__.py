"""Embedded manifolds on torch tensors, and their adapters from Geomstats."""
