"""A first look at each block of training rows, from which the schema of the whole follows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from autoconj.data.blocks import Block
from autoconj.data.categories import (
    distinct_text,
    holds_categories,
    holds_numbered_categories,
    warn_if_misread,
)
from autoconj.data.labels import find_classes
from autoconj.data.outcomes import Censored, unweighted
from autoconj.data.schema import (
    LABELLED_SUPPORTS,
    Schema,
    check_censorable,
    column_title,
    read_inputs,
    supplied_names,
    target_title,
)
from autoconj.data.tables import Table, concatenate, is_scalar, read_table, read_vector
from autoconj.data.values import CATEGORY, NUMBER, check_present, to_numbers
from autoconj.likelihood.base import BaseLikelihood

# Enough of a block's labels to refuse a continuous y, without gathering all of it.
_MOST_LABELS = 10_000


class Survey(NamedTuple):
    """What one block shows. It is small, so a worker can send it."""

    rows: int  # those whose weight is not 0
    first: Table  # the first row of X, with its names and types
    categories: dict[int, list[str]]  # the labels in each category column
    targets: Table | None  # rows of y that show each class; one row if it has none
    known: dict[str, float]  # each quantity that was given: its value if just one, else NaN


def survey(likelihood: BaseLikelihood, block: Block) -> Survey | None:
    """The survey of a block's kept rows, or None if it has none."""
    if (kept := block.kept_rows()) is not None and not len(kept):
        return None
    block = block.without_dropped()
    inputs = read_table(block.X, "X")
    targets = _target_examples(likelihood, unweighted(block.y), inputs.shape, block.first_row)
    inputs = read_inputs(inputs)
    categories = {
        index: _labels(inputs, index, block.first_row)
        for index in range(inputs.width)
        if holds_categories(inputs, index)
    }
    given = block.known.items() if isinstance(block.known, Mapping) else ()
    known = {name: value if is_scalar(value) else np.nan for name, value in given}
    rows = inputs.rows if kept is None else len(kept)
    return Survey(rows, inputs.take(np.zeros(1, int)), categories, targets, known)


def infer_schema(likelihood: BaseLikelihood, surveys: Sequence[Survey | None]) -> Schema:
    """The schema of the data whose blocks gave these surveys."""
    if not (found := [own for own in surveys if own is not None]):
        raise ValueError("Every sample_weight is zero, so no row is left. Give some a weight.")
    inputs, rows = found[0].first, sum(own.rows for own in found)
    categories = {}
    for index in found[0].categories:
        labels = sorted({label for own in found for label in own.categories.get(index, ())})
        categories[index] = tuple(labels)
        if inputs.categories(index) is None:
            warn_if_misread(labels, rows, column_title(inputs.names, index))
    target, classes = "y", None
    if examples := [own.targets for own in found if own.targets is not None]:
        targets = concatenate(examples)
        target = targets.names[0] if targets.names else "y"
        if likelihood.support in LABELLED_SUPPORTS:
            levels = 2 if likelihood.support == "binary" else likelihood.levels
            classes = find_classes(targets, likelihood.support, levels, target_title(target))
    columns, defaults = range(inputs.width), dict(likelihood.known)
    return Schema(
        columns=inputs.names,
        kinds=tuple(CATEGORY if j in categories else _kind(inputs, j) for j in columns),
        target=target,
        support=likelihood.support,
        classes=classes,
        known=defaults,
        supplied=supplied_names(defaults, found[0].known),
        categories=tuple(map(categories.get, columns)),
        support_ends=likelihood.support_ends,
        numbered_categories=tuple(j for j in columns if holds_numbered_categories(inputs, j)),
    )


def _labels(inputs: Table, index: int, first_row: int) -> list[str]:
    values, what = inputs.column(index), column_title(inputs.names, index)
    labels, places = distinct_text(values, what, first_row)
    if inputs.categories(index) is None:
        for row in np.sort(np.unique(places, return_index=True)[1]):
            if not isinstance(values[row], str | bytes):
                raise ValueError(
                    f"{what} starts with text but has {values[row]!r:.60} at row "
                    f"{first_row + row}. Give the column one type."
                )
    return labels


def _target_examples(
    likelihood: BaseLikelihood, y: Any, shape: tuple[int, ...], first_row: int
) -> Table | None:
    if isinstance(y, Censored):
        check_censorable(likelihood.support)
        return None
    targets, rows = read_vector(y, "y", shape), np.zeros(1, int)
    if likelihood.support in LABELLED_SUPPORTS:
        values = targets.column(0)
        check_present(values, target_title(targets.names[0] if targets.names else "y"), first_row)
        sortable = np.array(list(map(repr, values))) if values.dtype == object else values
        rows = np.unique(sortable, return_index=True)[1][:_MOST_LABELS]
    return targets.take(rows)


def _kind(first: Table, index: int) -> str:
    values = first.column(index)
    if values.dtype.kind in "biuf":
        return NUMBER
    return to_numbers(values, column_title(first.names, index))[1]
