"""Checks on what a user gives a kernel: its columns, or a formula of their own."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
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


def check_covariance(gram: NDArray, kernel: str) -> None:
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


def check_ignores_codes(gram: NDArray, relabelled: NDArray, kernel: str) -> None:
    """Refuse a kernel whose matrix changes when the categories are given other codes."""
    if not np.allclose(gram, relabelled, rtol=0, atol=1e-7 * np.abs(gram).max()):
        raise ValueError(
            f"The formula of {kernel} uses the codes of a category column as numbers. Compare "
            "them only with ==, or name the numeric columns with columns=."
        )
