"""What the training data looked like, so that later data are read in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from autoconj.data.blocks import Known as Known
from autoconj.data.categories import Labels, check_codes, to_codes, to_labels
from autoconj.data.labels import class_indices
from autoconj.data.outcomes import Censored, Weighted
from autoconj.data.tables import Table, read_table, read_vector
from autoconj.data.targets import Ends, check_support, encode_intervals, read_numbers, read_weights
from autoconj.data.values import CATEGORY, NUMBER, from_numbers, is_usable, to_numbers
from autoconj.likelihood.observations import WEIGHT
from autoconj.likelihood.supports import label_codes, with_defaults
from autoconj.runtime import warn

LABELLED_SUPPORTS = ("binary", "ordinal", "categorical")


@dataclass(frozen=True, eq=False)
class Schema:
    """Encodes X, y and known quantities as float64. `first_row` numbers the rows of a block."""

    columns: tuple[str, ...] | None
    kinds: tuple[str, ...]  # of each column: "number", "time", "duration" or "category"
    target: str
    support: str
    classes: np.ndarray | None
    known: dict[str, float | None]  # name -> default; None is required
    supplied: tuple[str, ...] = ()  # the known quantities whose default the training rows overrode
    categories: tuple[Labels | None, ...] = ()  # of each column: its labels, in the order of codes
    support_ends: Ends = (-np.inf, np.inf)
    # Numeric columns that the frame declared to be unordered categories. Only the start uses it.
    numbered_categories: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not self.categories:
            object.__setattr__(self, "categories", (None,) * self.width)
        if self.support in ("positive", "count"):
            object.__setattr__(self, "support_ends", (0.0, np.inf))

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def class_count(self) -> int | None:
        return None if self.classes is None else len(self.classes)

    def encode_inputs(self, X: Any, first_row: int = 0) -> np.ndarray:
        """X as (n, d). A clean float64 array is returned as it is, not copied."""
        table = read_inputs(X)
        positions = self._match(table)
        titles = [column_title(table.names or self.columns, position) for position in positions]
        matrix = table.source
        if isinstance(matrix, np.ndarray) and _is_clean(matrix, self.kinds):
            for index, labels in enumerate(self.categories):
                if labels is not None:
                    check_codes(matrix[:, index], labels, titles[index], first_row)
            return np.ascontiguousarray(matrix, dtype=np.float64)
        encoded = np.empty((table.rows, self.width))
        for index, (position, what) in enumerate(zip(positions, titles, strict=True)):
            values, labels = table.column(position), self.categories[index]
            if labels is not None and values.dtype.kind in "OUST":
                encoded[:, index], kind = to_codes(values, labels, what, first_row), CATEGORY
            else:
                encoded[:, index], kind = to_numbers(values, what, first_row)
            if kind != self.kinds[index]:
                held = "categories" if labels else f"{self.kinds[index]}s"
                raise ValueError(
                    f"{what} holds {kind}s, but it held {held} in the training data. "
                    "Give it the same type."
                )
        return encoded

    def decode_inputs(self, X: np.ndarray) -> Any:
        """Encoded rows in a form that `encode_inputs` takes: with labels in place of codes."""
        if CATEGORY not in self.kinds:
            return X
        columns = [
            from_numbers(column, kind) if labels is None else to_labels(column, labels)
            for column, kind, labels in zip(X.T, self.kinds, self.categories, strict=True)
        ]
        return Table(X.shape, self.columns, columns)

    def encode_obs(
        self, y: Any, known: Known, rows: int, first_row: int = 0
    ) -> dict[str, np.ndarray]:
        """y and the known quantities, each (rows,). Binary labels are -1 and +1, others 0..K-1."""
        shape, what = (rows, self.width), target_title(self.target)
        if isinstance(y, Weighted):
            weights = read_weights(y.weight, shape, first_row)
            return {**self.encode_obs(y.y, known, rows, first_row), WEIGHT: weights}
        if isinstance(y, Censored):
            check_censorable(self.support)
            obs = encode_intervals(y, self.support, self.support_ends, shape, first_row)
        elif self.classes is None:
            obs = {"y": read_numbers(read_vector(y, "y", shape), what, shape, first_row)}
            check_support(obs["y"], self.support, self.support_ends, what, first_row)
        else:
            values = read_vector(y, "y", shape).column(0)
            codes = label_codes(self.support, len(self.classes))
            obs = {"y": codes[class_indices(values, self.classes, what, first_row)]}
        return {**obs, **self.encode_known(known, rows, first_row)}

    def encode_known(self, known: Known, rows: int, first_row: int = 0) -> dict[str, np.ndarray]:
        """Every known quantity of the likelihood as (rows,), with defaults filled in."""
        return {
            name: read_numbers(value, f"known[{name!r}]", (rows, self.width), first_row)
            for name, value in with_defaults(known, self.known).items()
        }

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


def supplied_names(defaults: Mapping[str, Any], values: Mapping[str, Any]) -> tuple[str, ...]:
    """The known quantities that have a default and other `values`."""
    return tuple(
        name
        for name, default in defaults.items()
        if default is not None and np.any(values.get(name, default) != default)
    )


def check_censorable(support: str) -> None:
    """Refuse a `Censored` y for a likelihood of labels."""
    if support in LABELLED_SUPPORTS:
        raise ValueError(
            f"Censored is for continuous values and counts, and this likelihood has {support} "
            "support. Pass plain labels, and merge the classes that cannot be told apart."
        )


def read_inputs(X: Any) -> Table:
    """X as a table with at least one row and one column."""
    table = read_table(X, "X")
    if 0 in table.shape:
        raise ValueError(f"X has shape {table.shape}. It needs at least one row and one column.")
    return table


def _is_clean(matrix: np.ndarray, kinds: tuple[str, ...]) -> bool:
    """Floats may be days since 1970, or codes. Integers may not: their meaning is unknown."""
    allowed = "biuf" if set(kinds) == {NUMBER} else "f"
    return matrix.dtype.kind in allowed and is_usable(matrix)


def column_title(names: tuple[str, ...] | None, index: int) -> str:
    return f"X column {names[index]!r}" if names else f"X column {index}"


def target_title(target: str) -> str:
    return "y" if target == "y" else f"y (column {target!r})"
