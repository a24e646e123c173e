"""A user's Python function as part of a model, safe from JAX's caches.

JAX knows a function by its identity, but compiles in the values of the variables that it reads.
After such a variable changes, a new fit would get the old values, and an old fit the new ones.
"""

import hashlib
import inspect
import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

# The rows at which a function is traced and checked. One size for all data compiles once.
_SAMPLE_ROWS = 64


class UserFunction:
    """Equal to another, and so sharing its compiled programs, only if it computes the same."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.__wrapped__ = function
        self._version = secrets.token_hex()
        self.sample: tuple[NDArray, NDArray] | None = None  # some rows, and the values there

    def __call__(self, X: Any) -> Any:
        return self.__wrapped__(X)

    def pinned(self, X: NDArray, values: NDArray) -> "UserFunction":
        """This function as it is now, when it gives `values` at the rows X."""
        pinned = UserFunction(self.__wrapped__)
        rows = np.linspace(0, len(X) - 1, _SAMPLE_ROWS).astype(int)
        pinned.sample = X[rows], values[rows]
        program = ""  # what JAX cannot trace is called afresh each time, so any version serves
        with suppress(Exception):
            program = jax.jit(lambda X: jnp.asarray(self(X))).lower(X[rows]).as_text()
        pinned._version = hashlib.sha256(program.encode()).hexdigest()
        return pinned

    def __hash__(self) -> int:
        return hash(self._version)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction) or self._version != other._version:
            return False
        mine, theirs = self.__wrapped__, other.__wrapped__
        return mine is theirs or (inspect.ismethod(mine) and mine == theirs)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)
