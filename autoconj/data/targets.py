"""Numeric y, its censoring intervals and its weights, checked against the likelihood's support."""

from typing import Any

import numpy as np

from autoconj.data.outcomes import Censored
from autoconj.data.tables import is_scalar, read_vector
from autoconj.data.values import NUMBER, to_numbers
from autoconj.likelihood.observations import LOWER, UPPER
from autoconj.likelihood.supports import ordinary_value

Ends = tuple[float, float]


def read_numbers(
    values: Any, what: str, shape: tuple[int, ...], first_row: int, infinite: bool = False
) -> np.ndarray:
    """A number for each row of an X of this shape, from a column or from one number."""
    values = np.full(shape[0], values) if is_scalar(values) else values
    column = read_vector(values, what, shape).column(0)
    numbers, kind = to_numbers(column, what, first_row, infinite)
    if kind != NUMBER:
        raise ValueError(f"{what} holds {kind}s. Convert it to numbers, in the unit you want back.")
    return numbers


def read_weights(sample_weight: Any, shape: tuple[int, ...], first_row: int) -> np.ndarray:
    """The weight of each row."""
    weights = read_numbers(sample_weight, "sample_weight", shape, first_row)
    _refuse(weights < 0, weights, "sample_weight", first_row, "but no weight may be negative.")
    return weights


def check_support(y: np.ndarray, support: str, ends: Ends, what: str, first_row: int) -> None:
    """Refuse a y that the likelihood cannot produce."""
    remedy = "Correct that row or choose another likelihood."
    if support == "count":
        outside, rule = (y < 0) | (y != np.floor(y)), "counts: whole numbers from 0"
    else:
        outside, rule = (y <= ends[0]) | (y >= ends[1]), "positive values"
        if support != "positive":
            rule = f"values strictly between {ends[0]:g} and {ends[1]:g}"
            remedy += " For a value that was rounded to an end, pass an interval with Censored."
    _refuse(outside, y, what, first_row, f"but the likelihood takes only {rule}. {remedy}")


def encode_intervals(
    y: Censored, support: str, ends: Ends, shape: tuple[int, ...], first_row: int
) -> dict[str, np.ndarray]:
    """The `obs` of censored rows. For a continuous y, an end outside the support becomes open."""
    lower = read_numbers(y.lower, "y.lower", shape, first_row, infinite=True)
    upper = read_numbers(y.upper, "y.upper", shape, first_row, infinite=True)
    _refuse(lower > upper, lower, "y.lower", first_row, "which is above y.upper. Correct that row.")
    low, high = ends
    empty = "so no value that the likelihood allows lies in the interval. Correct that row."
    _refuse(lower >= high, lower, "y.lower", first_row, empty)
    if support == "count":
        _refuse(upper < 0, upper, "y.upper", first_row, empty)
        lower, whole = np.maximum(lower, 0), "but the ends of a count must be whole numbers."
        _refuse(lower != np.floor(lower), lower, "y.lower", first_row, whole)
        _refuse(upper != np.floor(upper), upper, "y.upper", first_row, whole)
    else:
        _refuse(upper <= low, upper, "y.upper", first_row, empty)
        lower, upper = np.where(lower > low, lower, -np.inf), np.where(upper < high, upper, np.inf)
    stand_in = _stand_ins(lower, upper, ordinary_value(low, high))
    return {"y": np.floor(stand_in) if support == "count" else stand_in, LOWER: lower, UPPER: upper}


def _stand_ins(lower: np.ndarray, upper: np.ndarray, ordinary: float) -> np.ndarray:
    """The middle of each interval, or its one finite end. A row with none takes a typical value."""
    first = np.where(np.isfinite(lower), lower, upper)
    last = np.where(np.isfinite(upper), upper, first)
    middle = (first + last) / 2
    informative = np.isfinite(middle)
    if informative.all():
        return middle
    typical = np.median(middle[informative]) if informative.any() else ordinary
    return np.where(informative, middle, typical)


def _refuse(bad: np.ndarray, values: np.ndarray, what: str, first_row: int, reason: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise ValueError(f"{what} is {values[row]} at row {first_row + row}, {reason}")
