"""One column's values as finite float64 numbers, or an error that names the first bad row."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from autoconj.data.tables import is_instance

NUMBER, TIME, DURATION, CATEGORY = "number", "time", "duration", "category"
# Variances square the data, and their gradients square them again.
LARGEST_VALUE = 1e75
_DAY = timedelta(days=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_numbers(
    values: np.ndarray, what: str, first_row: int = 0, infinite: bool = False
) -> tuple[np.ndarray, str]:
    """The numbers, and their kind. Times are days since 1970 in UTC; durations are days."""
    if values.dtype.kind in "biuf":
        numbers, kind = values.astype(np.float64, copy=False), NUMBER
    elif values.dtype.kind in "Mm":
        check_present(values, what, first_row)
        numbers, kind = _days(values)
    else:
        check_present(values, what, first_row)
        numbers, kind = _from_objects(values.tolist(), what, first_row)
    finite = np.where(np.isinf(numbers), 0, numbers) if infinite else numbers
    if not is_usable(finite):
        row = int(np.argmin(np.abs(finite) <= LARGEST_VALUE))
        if np.isnan(numbers[row]):
            raise _missing(what, "NaN", first_row + row)
        raise ValueError(
            f"{what} has {numbers[row]} at row {first_row + row}. Values must be finite and "
            f"at most {LARGEST_VALUE:g} in size: drop that row or change the units."
        )
    return numbers, kind


def from_numbers(numbers: np.ndarray, kind: str) -> np.ndarray:
    """The inverse of `to_numbers`, to the microsecond."""
    if kind == NUMBER:
        return numbers
    microseconds = np.round(numbers * (_DAY / timedelta(microseconds=1))).astype(np.int64)
    return microseconds.astype("datetime64[us]" if kind == TIME else "timedelta64[us]")


def is_usable(numbers: np.ndarray) -> bool:
    """Whether all are finite and of a workable size, found without a temporary array."""
    low, high = float(numbers.min(initial=0)), float(numbers.max(initial=0))
    return low >= -LARGEST_VALUE and high <= LARGEST_VALUE


def check_present(values: np.ndarray, what: str, first_row: int = 0) -> None:
    """Refuse None, NaN, NaT and pandas' NA."""
    if values.dtype.kind in "OT":
        gaps = np.fromiter(map(is_missing, values), dtype=bool, count=len(values))
    else:
        gaps = values != values
    if gaps.any():
        row = int(np.argmax(gaps))
        raise _missing(what, str(values[row]).replace("nan", "NaN"), first_row + row)


def _missing(what: str, spelling: str, row: int) -> ValueError:
    return ValueError(
        f"{what} has a missing value ({spelling}) at row {row}. Drop that row or fill it in."
    )


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or is_instance(value, "pandas.api.typing", "NAType"):
        return True
    return isinstance(value, Real | Decimal | date | np.generic) and bool(value != value)


def is_quantity(value: Any) -> bool:
    """Whether `value` is a number, a time or a duration."""
    return _from_object(value) is not None


def _days(values: Any) -> tuple[Any, str]:
    """Whole days and the rest are converted apart, so that every resolution agrees."""
    is_time = values.dtype.kind == "M"
    whole = values.astype("datetime64[D]" if is_time else "timedelta64[D]")
    if np.datetime_data(values.dtype)[0] in ("Y", "M"):
        values = whole
    rest = (values - whole).astype("timedelta64[ns]") / np.timedelta64(1, "D")
    return whole.astype(np.int64) + rest, TIME if is_time else DURATION


def _from_objects(values: list[Any], what: str, first_row: int) -> tuple[np.ndarray, str]:
    numbers = np.empty(len(values))
    column_kind = NUMBER
    for row, value in enumerate(values):
        converted = _from_object(value)
        if converted is None:
            raise _not_a_number(value, what, first_row + row)
        numbers[row], kind = converted
        if row > 0 and kind != column_kind:
            raise ValueError(
                f"{what} starts with a {column_kind} but has the {kind} {value!r} at row "
                f"{first_row + row}. Give the column one type."
            )
        column_kind = kind
    return numbers, column_kind


def _from_object(value: Any) -> tuple[float, str] | None:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return _days(value)
    if isinstance(value, Real | Decimal | np.bool_):
        try:
            return float(value), NUMBER
        except OverflowError:
            return np.inf, NUMBER
    if isinstance(value, timedelta):
        return value / _DAY, DURATION
    if isinstance(value, datetime):
        return ((value if value.tzinfo else value.replace(tzinfo=UTC)) - _EPOCH) / _DAY, TIME
    if isinstance(value, date):
        return (value - _EPOCH.date()).days, TIME
    return None


def _not_a_number(value: object, what: str, row: int) -> ValueError:
    if isinstance(value, str | bytes):
        found = "text"
        remedy = "Parse it as numbers or dates. In X, a column of text alone is categories."
    elif isinstance(value, complex | np.complexfloating):
        found, remedy = "complex numbers", "Pass the real and imaginary parts separately."
    else:
        found, remedy = f"{type(value).__name__} objects", "Convert it to numbers or drop it."
    return ValueError(f"{what} holds {found} ({value!r:.60} at row {row}). {remedy}")
