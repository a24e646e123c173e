"""What the training data looked like, so that later data are read in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from autoconj.data.blocks import Known as Known
from autoconj.data.blocks import is_scalar
from autoconj.data.labels import class_indices, find_classes
from autoconj.data.tables import Table, read_table, read_vector
from autoconj.data.values import NUMBER, is_usable, to_numbers
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.supports import label_codes, with_defaults
from autoconj.runtime import warn

LABELLED_SUPPORTS = ("binary", "ordinal", "categorical")


@dataclass(frozen=True, eq=False)
class Schema:
    """Encodes X, y and known quantities as float64. `first_row` numbers the rows of a block."""

    columns: tuple[str, ...] | None
    kinds: tuple[str, ...]  # of each column: "number", "time" or "duration"
    target: str
    support: str
    classes: np.ndarray | None
    known: dict[str, float | None]  # name -> default; None is required
    supplied: tuple[str, ...] = ()  # the known quantities whose default the training rows overrode

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def class_count(self) -> int | None:
        return None if self.classes is None else len(self.classes)

    def encode_inputs(self, X: Any, first_row: int = 0) -> np.ndarray:
        """X as (n, d). A clean float64 array is returned as it is, not copied."""
        table = _read_inputs(X)
        positions = self._match(table)
        matrix = table.source
        if isinstance(matrix, np.ndarray) and _is_clean(matrix, self.kinds):
            return np.ascontiguousarray(matrix, dtype=np.float64)
        encoded = np.empty((table.rows, self.width))
        for index, position in enumerate(positions):
            what = _column_title(table.names or self.columns, position)
            encoded[:, index], kind = to_numbers(table.column(position), what, first_row)
            if kind != self.kinds[index]:
                raise ValueError(
                    f"{what} holds {kind}s, but it held {self.kinds[index]}s in the training "
                    "data. Give it the same type."
                )
        return encoded

    def encode_obs(
        self, y: Any, known: Known, rows: int, first_row: int = 0
    ) -> dict[str, np.ndarray]:
        """y and the known quantities, each (rows,). Binary labels are -1 and +1, others 0..K-1."""
        values = read_vector(y, "y", (rows, self.width)).column(0)
        what = _target_title(self.target)
        if self.classes is None:
            encoded = _plain_numbers(values, what, first_row)
            _check_support(encoded, self.support, what, first_row)
        else:
            codes = label_codes(self.support, len(self.classes))
            encoded = codes[class_indices(values, self.classes, what, first_row)]
        return {"y": encoded, **self.encode_known(known, rows, first_row)}

    def encode_known(self, known: Known, rows: int, first_row: int = 0) -> dict[str, np.ndarray]:
        """Every known quantity of the likelihood as (rows,), with defaults filled in."""
        encoded = {}
        for name, value in with_defaults(known, self.known).items():
            what = f"known[{name!r}]"
            if is_scalar(value):
                value = np.full(rows, value)
            values = read_vector(value, what, (rows, self.width)).column(0)
            encoded[name] = _plain_numbers(values, what, first_row)
        return encoded

    def warn_if_omitted(self, known: Known) -> None:
        """Warn if new rows fall back on a default that the training rows did not use."""
        for name in self.supplied:
            if known is None or (isinstance(known, Mapping) and name not in known):
                warn(
                    f"The training rows had values of {name!r} and these rows have none, so they "
                    f"get its default of {self.known[name]:g}. Pass known={{{name!r}: ...}}, with "
                    "that number if it is what you mean.",
                    UserWarning,
                )

    def decode_labels(self, indices: Any) -> np.ndarray:
        """The user's labels for class indices 0..K-1."""
        if self.classes is None:
            raise ValueError(f"A likelihood with {self.support} support has no classes.")
        return self.classes[np.asarray(indices, dtype=np.intp)]

    def _match(self, table: Table) -> list[int]:
        """Where each training column is in `table`: by name if both have names."""
        if self.columns is not None and table.names is not None:
            position = {name: index for index, name in enumerate(table.names)}
            if missing := [name for name in self.columns if name not in position]:
                raise ValueError(
                    f"X lacks the column {', '.join(map(repr, missing))}. "
                    f"The model was fitted on {list(self.columns)}."
                )
            return [position[name] for name in self.columns]
        if table.width != self.width:
            names = f" {list(self.columns)}" if self.columns else ""
            raise ValueError(
                f"X has shape {table.shape}, but the model was fitted on {self.width} "
                f"column(s){names}. Pass shape (rows, {self.width}), even for a single row."
            )
        return list(range(self.width))


def infer_schema(
    likelihood: BaseLikelihood, X_head: Any, labels: Any, known: Known = None
) -> Schema:
    """The schema of data that begin with the rows `X_head`.

    `labels` is y or any part of it that shows every class, of y's own type.
    """
    inputs, targets = _read_inputs(X_head), read_vector(labels, "y")
    target = targets.names[0] if targets.names else "y"
    classes = None
    if likelihood.support in LABELLED_SUPPORTS:
        levels = 2 if likelihood.support == "binary" else likelihood.levels
        classes = find_classes(targets, likelihood.support, levels, _target_title(target))
    kinds = tuple(_kind(inputs, index) for index in range(inputs.width))
    defaults = dict(likelihood.known)
    # Later blocks may differ from this one, so only a single number can count as the default.
    given = known.items() if isinstance(known, Mapping) else ()
    supplied = supplied_names(defaults, {k: v if is_scalar(v) else np.nan for k, v in given})
    return Schema(inputs.names, kinds, target, likelihood.support, classes, defaults, supplied)


def supplied_names(defaults: Mapping[str, Any], values: Mapping[str, Any]) -> tuple[str, ...]:
    """The known quantities that have a default and other `values`."""
    return tuple(
        name
        for name, default in defaults.items()
        if default is not None and np.any(values.get(name, default) != default)
    )


def _read_inputs(X: Any) -> Table:
    """X as a table with at least one row and one column."""
    table = read_table(X, "X")
    if 0 in table.shape:
        raise ValueError(f"X has shape {table.shape}. It needs at least one row and one column.")
    return table


def _is_clean(matrix: np.ndarray, kinds: tuple[str, ...]) -> bool:
    """Floats may stand for times, as days since 1970. Integers may not: their unit is unknown."""
    allowed = "biuf" if set(kinds) == {NUMBER} else "f"
    return matrix.dtype.kind in allowed and is_usable(matrix)


def _kind(table: Table, index: int) -> str:
    values = table.column(index)
    if values.dtype.kind in "biuf":
        return NUMBER
    return to_numbers(values[:1], _column_title(table.names, index))[1]


def _column_title(names: tuple[str, ...] | None, index: int) -> str:
    return f"X column {names[index]!r}" if names else f"X column {index}"


def _target_title(target: str) -> str:
    return "y" if target == "y" else f"y (column {target!r})"


def _plain_numbers(values: np.ndarray, what: str, first_row: int) -> np.ndarray:
    numbers, kind = to_numbers(values, what, first_row)
    if kind != NUMBER:
        raise ValueError(f"{what} holds {kind}s. Convert it to numbers, in the unit you want back.")
    return numbers


def _check_support(y: np.ndarray, support: str, what: str, first_row: int) -> None:
    if support == "count":
        outside, rule = (y < 0) | (y != np.floor(y)), "counts: whole numbers from 0"
    elif support == "positive":
        outside, rule = y <= 0, "positive values"
    else:
        return
    if outside.any():
        row = int(np.argmax(outside))
        raise ValueError(
            f"{what} is {y[row]} at row {first_row + row}, but the likelihood takes only {rule}. "
            "Correct that row or choose another likelihood."
        )
