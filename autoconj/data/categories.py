"""Text and categorical columns of X, each held as one column of whole-number codes.

A label's code is its place among the sorted labels of the training rows. Any other label gets a
negative code, so it equals no training row.
"""

import re
import zlib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from autoconj.data.tables import Table
from autoconj.data.values import check_present, is_missing, is_quantity
from autoconj.runtime import warn

Labels = tuple[str, ...]

# float32 holds every whole number up to this, so codes stay distinct there.
_UNSEEN_CODES = 2**24
# Fewer labels than this are a plausible set of categories, however they are spelt.
_FEW_LABELS = 12
_NUMBER_OR_DATE = re.compile(r"\s*[-+$€£]?[\d.,]*\d([eE][-+]?\d+)?%?\s*|\d+[-/]\d+[-/]\d+.*")


def holds_categories(table: Table, index: int) -> bool:
    """Whether a column is text, or is declared categorical with other labels than quantities."""
    values, declared = table.take(slice(1)).column(index), table.categories(index)
    if declared is not None:
        return not all(map(is_quantity, declared[0]))
    return isinstance(values[0], str | bytes)


def holds_numbered_categories(table: Table, index: int) -> bool:
    """Whether a column is declared categorical, with integer labels in no order."""
    labels, ordered = table.categories(index) or ([], True)
    return not ordered and all(isinstance(v, Integral) and not isinstance(v, bool) for v in labels)


def distinct_text(values: np.ndarray, what: str, first_row: int) -> tuple[list[str], np.ndarray]:
    """The labels that occur, as text, and each row's position among them."""
    positions: dict[Any, int] = {}
    try:
        places = [positions.setdefault(value, len(positions)) for value in values.tolist()]
    except TypeError as error:
        raise TypeError(f"{what} must hold one label a row, not lists ({error}).") from error
    if any(map(is_missing, positions)):
        check_present(values, what, first_row)
    labels = [v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in positions]
    return list(map(str, labels)), np.array(places)


def to_codes(values: np.ndarray, labels: Labels, what: str, first_row: int) -> np.ndarray:
    """The code of each row's label."""
    found, places = distinct_text(values, what, first_row)
    codes = {label: code for code, label in enumerate(labels)}
    _warn_if_misspelt([label for label in found if label not in codes], labels, what)
    own = [codes[label] if label in codes else _unseen_code(label) for label in found]
    return np.array(own, np.float64)[places]


def to_labels(codes: np.ndarray, labels: Labels) -> np.ndarray:
    """The inverse of `to_codes`, but that each unseen label gets a made-up name."""
    names = [labels[code] if code >= 0 else f"(unseen {-code})" for code in codes.astype(int)]
    return np.array(names, dtype=object)


def check_codes(codes: np.ndarray, labels: Labels, what: str, first_row: int) -> None:
    """Refuse numbers that were passed in place of labels, unless they can only be codes."""
    wrong = (codes != np.floor(codes)) | (codes >= len(labels))
    if wrong.any() or any(map(_NUMBER_OR_DATE.fullmatch, labels)):
        row = int(np.argmax(wrong))
        raise ValueError(
            f"{what} has the number {codes[row]:g} at row {first_row + row}, but it held "
            f"categories in the training data. Pass their labels, such as {labels[0]!r}."
        )


def warn_if_misread(labels: Iterable[str], rows: int, what: str) -> None:
    """Warn of text that is unlikely to be meant as categories: numbers, dates or row names."""
    labels = list(labels)
    quantities = [label for label in labels if _NUMBER_OR_DATE.fullmatch(label)]
    few_and_whole = len(labels) < _FEW_LABELS and all(map(str.isdigit, quantities))
    if 2 * len(quantities) > len(labels) and not few_and_whole:
        doubt = f"its text looks like numbers or dates, such as {quantities[0]!r}. Convert it"
    elif len(labels) == rows >= _FEW_LABELS:
        doubt = "no two rows share a label, so it can explain nothing. Drop it"
    else:
        return
    warn(
        f"{what} is read as {len(labels):,} unordered categories, but {doubt}, or give it a "
        "categorical type to say that this is what you mean.",
        UserWarning,
    )


def _warn_if_misspelt(unseen: list[str], labels: Labels, what: str) -> None:
    """A new label is welcome, but one that differs only in case or spaces is seldom meant."""
    plain = {label.strip().casefold(): label for label in labels} if unseen else {}
    for label in unseen:
        if (meant := plain.get(label.strip().casefold())) is not None:
            warn(
                f"{what} has the label {label!r}, which training did not have, so it counts as a "
                f"new category. Did you mean {meant!r}?",
                UserWarning,
            )
            return


def _unseen_code(label: str) -> int:
    """A hash, so that blocks of rows agree on which unseen labels are equal."""
    return -1 - zlib.crc32(label.encode(errors="backslashreplace")) % _UNSEEN_CODES
