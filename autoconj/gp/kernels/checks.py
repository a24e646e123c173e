"""Checks on what a user gives a kernel: its columns, or a formula of their own."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.parameters.scales import Columns

ColumnsLike = int | str | Iterable[int | str] | None


def checked_columns(columns: ColumnsLike) -> Columns | None:
    """Column positions or names as a tuple."""
    if columns is None:
        return None
    listed: list[Any] = [columns]
    if isinstance(columns, Iterable) and not isinstance(columns, str):
        listed = list(columns)
    valid = (isinstance(c, str | numbers.Integral) and not isinstance(c, bool) for c in listed)
    if not listed or not all(valid):
        raise TypeError(f"columns must list column positions or names, not {columns!r}.")
    return tuple(str(column) if isinstance(column, str) else int(column) for column in listed)


def select_columns(X: Any, columns: Columns | None) -> Any:
    """These columns of X, which a fit has given by position; None is all."""
    if columns is not None and any(isinstance(column, str) for column in columns):
        raise ValueError("Column names are matched during a fit; use fit.model.kernel or .mean.")
    return X if columns is None else X[:, np.array(columns)]


def check_user_formula(kernel: Any, X: Any) -> None:
    """Refuse a kernel that is no covariance at these rows, is stale, or reads codes as numbers."""
    compiled, name = np.asarray(_gram(kernel, X)), type(kernel).__name__
    _check_covariance(compiled, name)

    def differs(gram: Array) -> bool:
        return not np.allclose(gram, compiled, rtol=0, atol=1e-6 * np.abs(compiled).max())

    # Compiled code keeps the values that outside variables had when it was first run.
    if differs(kernel.gram(X)):
        raise ValueError(
            f"The formula of {name} reads a variable that has changed since an earlier fit, "
            "which compiled its old value in. Make that variable a field of the class."
        )
    # Distinct codes stay distinct, but their order, gaps and signs change.
    is_category = np.isin(range(X.shape[1]), kernel.category_columns)
    if differs(_gram(kernel, np.where(is_category, np.where(X % 2, 2 * X + 1, -4 * X - 2), X))):
        raise ValueError(
            f"The formula of {name} uses the codes of a category column as numbers. Compare "
            "them only with ==, or name the numeric columns with columns=."
        )


def _check_covariance(gram: NDArray, kernel: str) -> None:
    """Refuse a kernel whose matrix is not that of a covariance."""
    rounding = 1e-7 * np.abs(gram).max()  # far above float64's, and far below a real fault
    if not np.all(np.isfinite(gram)):
        fault = "finite"
    elif np.abs(gram - gram.T).max() > rounding:
        fault = "symmetric"
    elif np.linalg.eigvalsh(gram)[0] < -len(gram) * rounding:
        fault = "positive semi-definite"
    else:
        return
    raise ValueError(
        f"{kernel} is no covariance function for these inputs: its matrix is not {fault}. "
        "Check its formula, and its parameters' starting values and bounds."
    )


@jax.jit
def _gram(kernel: Any, X: Any) -> Array:
    return kernel.gram(X)
