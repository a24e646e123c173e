"""The forms of y that have more than one column: intervals, and values with weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from autoconj.data.tables import is_scalar, read_vector

# A function of one column's values, and of the name that messages give the column.
OfColumn = Callable[[Any, str], Any]


@dataclass(frozen=True, eq=False)
class Censored:
    """Outcomes that are known only to lie between two ends. It goes wherever y goes.

    Equal ends are an exact value, and an infinite end is open. For counts, both ends belong to
    the interval. Index it as you would an array, to split off test rows.

    Args:
        lower: The lower end of each row, or one number for all rows.
        upper: The upper end of each row, or one number for all rows.

    Examples:
        >>> import numpy as np, autoconj
        >>> time, died = np.array([5.0, 8.0, 12.0]), np.array([True, False, True])
        >>> y = autoconj.Censored(time, np.where(died, time, np.inf))
        >>> y[:2].upper
        array([ 5., inf])
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        if self.lower is None or self.upper is None:
            raise TypeError("An open end of Censored is -np.inf or np.inf, not None.")
        if is_scalar(self.lower) and is_scalar(self.upper):
            raise ValueError("At least one end of Censored must have a value for each row.")

    @property
    def shape(self) -> tuple[int]:
        """(n,), the number of rows."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self.upper if is_scalar(self.lower) else self.lower)

    def __getitem__(self, rows: Any) -> "Censored":
        rows = rows[0] if isinstance(rows, tuple) else rows  # scikit-learn asks for y[rows, ...]
        rows = rows if isinstance(rows, slice) else np.atleast_1d(rows)
        return map_columns(lambda end, name: read_vector(end, name).column(0)[rows], self, "y")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Censored values are intervals, not numbers. Use .lower and .upper.")


@dataclass(frozen=True, eq=False)
class Weighted:
    """y with its `sample_weight`, so that the two are cut into blocks together."""

    y: Any
    weight: Any


def weighted(y: Any, sample_weight: Any) -> Any:
    """y, with its weights if it has any."""
    return y if sample_weight is None else Weighted(y, sample_weight)


def unweighted(y: Any) -> Any:
    """The inverse of `weighted`: y alone."""
    return y.y if isinstance(y, Weighted) else y


def map_columns(function: OfColumn, values: Any, name: str) -> Any:
    """`values` with `function` applied to each of its parts that has rows."""
    if isinstance(values, Weighted):
        y = map_columns(function, values.y, name)
        return Weighted(y, map_columns(function, values.weight, "sample_weight"))
    if isinstance(values, Censored):
        lower = map_columns(function, values.lower, f"{name}.lower")
        return Censored(lower, map_columns(function, values.upper, f"{name}.upper"))
    return values if values is None or is_scalar(values) else function(values, name)
