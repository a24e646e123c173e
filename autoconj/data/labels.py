"""Class labels of any spelling, to and from the indices 0..K-1."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from autoconj.data.tables import Table
from autoconj.data.values import check_present

PLAIN_LABELS = (bool, int, float, str)
_MOST_LISTED = 10  # labels in an error message, so that it stays readable


def find_classes(labels: Table, support: str, levels: int | None, what: str) -> np.ndarray:
    """The classes in the order of their indices: sorted, unless an ordinal y states its order."""
    seen = distinct_labels(labels.column(0), what)
    if len(seen) < 2:
        raise ValueError(
            f"{what} has only one class, the label {_listed(seen)}. "
            "A classifier needs rows from at least two classes."
        )
    declared, ordered = labels.categories() or (seen, False)
    if support == "ordinal":
        classes = _ordinal_classes(seen, declared if ordered else None, levels, what)
    else:
        classes = sorted_labels(declared) if len(declared) == levels else seen
    if levels is None and any(isinstance(label, float) and label % 1 for label in seen):
        raise ValueError(
            f"{what} looks continuous ({_listed(seen)}), but the likelihood takes class "
            "labels. Use a likelihood for real y, or spell the labels as text."
        )
    if levels is not None and len(classes) != levels:
        remedy = (
            "Merge some, or use autoconj.Softmax() for more than two classes."
            if support == "binary"
            else "Declare the likelihood with as many classes as the data have."
        )
        raise ValueError(
            f"{what} has {len(seen)} labels ({_listed(seen)}), but this {support} likelihood "
            f"takes {levels}. {remedy}"
        )
    return class_array(classes)


def distinct_labels(values: np.ndarray, what: str) -> list[Any]:
    """The labels that occur, sorted."""
    return sorted_labels(_distinct(values, what, 0)[0])


def class_array(classes: Sequence[Any]) -> np.ndarray:
    """Labels as an array of their own type, or of objects if NumPy would alter them."""
    kinds = {type(label) for label in classes}
    if kinds <= {int, float} or kinds in ({bool}, {str}, {bytes}):
        natural = np.array(classes)
        if natural.tolist() == list(classes):
            return natural
    return np.fromiter(classes, dtype=object, count=len(classes))


def class_indices(values: np.ndarray, classes: np.ndarray, what: str, first_row: int) -> np.ndarray:
    """The index in `classes` of each label."""
    distinct, codes = _distinct(values, what, first_row)
    index = {label: position for position, label in enumerate(classes.tolist())}
    # A saved file holds other labels, such as dates and intervals, as their text.
    spelt = [v if v in index or type(v) in PLAIN_LABELS else str(v) for v in distinct]
    indices = np.array([index.get(label, -1) for label in spelt])[codes]
    if indices.min() < 0:
        row = int(np.argmin(indices))
        raise ValueError(
            f"{what} has the label {distinct[codes[row]]!r} at row {first_row + row}, which the "
            f"training data did not have. The labels are {_listed(classes.tolist())}."
        )
    return indices


def _distinct(values: np.ndarray, what: str, first_row: int) -> tuple[list[Any], np.ndarray]:
    """The distinct labels as Python values, and each row's position among them."""
    check_present(values, what, first_row)
    if values.dtype.kind in "biufUS":
        unique, codes = np.unique(values, return_inverse=True)
        distinct = unique.tolist()
    else:
        if values.dtype.kind in "Mm":  # nanoseconds would turn into plain integers
            values = values.astype(f"{values.dtype.kind}8[us]")
        positions: dict[Any, int] = {}
        try:
            codes = np.array([positions.setdefault(v, len(positions)) for v in values.tolist()])
        except TypeError as error:
            raise TypeError(f"{what} must hold one label a row, not lists ({error}).") from error
        distinct = [v.item() if isinstance(v, np.generic) else v for v in positions]
    for code, label in enumerate(distinct):
        if isinstance(label, complex) or label in (np.inf, -np.inf):
            row = first_row + int(np.argmax(codes == code))
            raise ValueError(f"{what} has {label} at row {row}, which is no label. Drop that row.")
    return distinct, codes


def sorted_labels(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _ordinal_classes(
    seen: list[Any], order: list[Any] | None, levels: int | None, what: str
) -> list[Any]:
    if order is not None:
        return order if levels in (None, len(order)) else [v for v in order if v in seen]
    remedy = "Pass an ordered pandas Categorical or a Polars Enum that lists every level."
    if not all(isinstance(label, Real) for label in seen):
        raise ValueError(f"The labels of {what} ({_listed(seen)}) have no stated order. {remedy}")
    if levels is None or len(seen) >= levels:
        return seen
    # Some levels have no row. Whole numbers still say which, if only one run of them fits.
    low, high = seen[0], seen[-1]
    firsts = {low} if high - low == levels - 1 else {0, 1}
    runs = [[type(low)(first + step) for step in range(levels)] for first in firsts]
    runs = [run for run in runs if set(seen) <= set(run)]
    if len(runs) != 1:
        raise ValueError(
            f"{what} has the labels {_listed(seen)}, and it is not clear which of the "
            f"likelihood's {levels} levels they are. {remedy}"
        )
    return runs[0]


def _listed(labels: list[Any]) -> str:
    shown = ", ".join(repr(label) for label in labels[:_MOST_LISTED])
    return shown + (", ..." if len(labels) > _MOST_LISTED else "")
