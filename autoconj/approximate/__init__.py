"""Deterministic inference: cavi, svi, refinement, Laplace and EP."""
