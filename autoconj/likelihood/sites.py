"""Gaussian sites: all that a likelihood hands to the linear algebra."""

from typing import Any, NamedTuple


class Sites(NamedTuple):
    """One factor `exp(shift·f − ½·precision·f²)` a row; λ and η in the papers. Both are (n,).

    With K latent functions they are (n, K). They may be JAX or NumPy arrays.
    """

    precision: Any
    shift: Any
