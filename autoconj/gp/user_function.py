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
        self._sample: tuple[NDArray, NDArray] | None = None

    def __call__(self, X: Any) -> Any:
        return self.__wrapped__(X)

    def pinned(self, X: NDArray) -> "UserFunction":
        """This function as it is now, with its values at some of the rows X."""
        pinned = UserFunction(self.__wrapped__)
        rows = X[np.linspace(0, len(X) - 1, _SAMPLE_ROWS).astype(int)]
        program = ""  # what JAX cannot trace is called afresh each time, so any version serves
        with suppress(Exception):
            program = jax.jit(lambda X: jnp.asarray(self(X))).lower(rows).as_text()
        pinned._version = hashlib.sha256(program.encode()).hexdigest()
        with suppress(Exception):  # the caller's own call, on all of X, reports any fault
            pinned._sample = rows, self._values(rows)
        return pinned

    def check_unchanged(self) -> None:
        """Raise a ValueError if the values at the pinned rows have changed."""
        if self._sample is None:
            return
        rows, then = self._sample
        # Room for rounding in float32, or on the machine that unpickles the model.
        if not np.allclose(self._values(rows), then, rtol=1e-12, atol=1e-5 * np.ptp(then)):
            raise ValueError(
                "The mean function gives other values than when this model was fitted, so a "
                "variable that it reads has changed. Restore the variable, or fit again with its "
                "value bound to the function: lambda X, slope=slope: slope * X[:, 0]."
            )

    def _values(self, rows: NDArray) -> NDArray:
        return np.array(self(rows.copy()), dtype=np.float64)

    def __hash__(self) -> int:
        return hash(self._version)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction) or self._version != other._version:
            return False
        mine, theirs = self.__wrapped__, other.__wrapped__
        return mine is theirs or (inspect.ismethod(mine) and mine == theirs)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)
