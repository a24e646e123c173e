"""Gaussian sites: all that a likelihood hands to the linear algebra."""

from typing import NamedTuple

from jax import Array


class Sites(NamedTuple):
    """One factor `exp(shift·f − ½·precision·f²)` a row; λ and η in the papers. Both are (n,)."""

    precision: Array
    shift: Array
