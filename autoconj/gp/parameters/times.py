"""Dates and durations as parameter values: days, the unit in which time columns are read."""

from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.data.tables import is_instance
from autoconj.data.values import CATEGORY, NUMBER, to_numbers


def in_days(value: Any, name: str) -> tuple[Any, tuple[str, ...]]:
    """`value` with dates and durations as days, and each element's kind: () if all are numbers."""
    try:
        # A list is kept as objects, or NumPy would read a number beside a duration as a duration.
        array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    except (TypeError, ValueError):
        return value, ()
    elements = [_plain(x, name) for x in array.flat] if array.dtype.kind in "OmM" else []
    if not any(isinstance(x, timedelta | date | np.timedelta64 | np.datetime64) for x in elements):
        return value, ()
    days, kinds = zip(*(_days(element, name) for element in elements), strict=True)
    return np.reshape(days, array.shape), kinds


def check_time_columns(kinds: tuple[str, ...], columns: tuple[str, ...], name: str) -> None:
    """Refuse a date or duration for a column of plain numbers, whose unit is unknown."""
    for kind, column in zip(kinds * len(columns), columns, strict=False):
        if kind != NUMBER and column in (NUMBER, CATEGORY):
            raise ValueError(
                f"{name} is given as a {kind}, but applies to a column of plain numbers or "
                "categories. Give it as a number, or pass the column as dates or durations."
            )


def _plain(element: Any, name: str) -> Any:
    if is_instance(element, "pyarrow", "Scalar"):
        return element.as_py()
    if is_instance(element, "pandas.tseries.offsets", "BaseOffset"):
        try:
            return np.timedelta64(element.nanos, "ns")
        except ValueError:
            raise TypeError(f"{name} is {element!r}, which has no fixed length.") from None
    if isinstance(element, np.timedelta64):
        unit = np.datetime_data(element.dtype)[0]
        if unit == "generic":
            raise TypeError(f"{name} is a timedelta64 with no unit. Give it one, such as 'h'.")
        if unit in ("Y", "M"):  # their mean lengths are not whole days
            return element.astype("timedelta64[s]")
    return element


def _days(element: Any, name: str) -> tuple[NDArray, str]:
    numbers, kind = to_numbers(np.array([element], dtype=object), name)
    return numbers[0], kind
