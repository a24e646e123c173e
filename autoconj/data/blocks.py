"""Runs of consecutive rows of X, y and the known quantities, before they are encoded."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from autoconj.data.tables import Table, is_instance, read_table, read_vector, take_rows

Known = Mapping[str, Any] | None


class Block(NamedTuple):
    """Consecutive rows as the user gave them, and the position of the first in the whole."""

    X: Any
    y: Any = None
    known: Known = None
    first_row: int = 0

    def map(self, function: Callable[[Any, str], Any]) -> "Block":
        """Apply `function(values, name)` to X, y and each known quantity, except single numbers."""

        def apply(values: Any, name: str) -> Any:
            return values if values is None or is_scalar(values) else function(values, name)

        known = self.known
        if isinstance(known, Mapping):
            known = {name: apply(values, f"known[{name!r}]") for name, values in known.items()}
        return Block(apply(self.X, "X"), apply(self.y, "y"), known, self.first_row)

    def select(self, rows: slice | np.ndarray) -> "Block":
        """Some rows of a block that `sliceable` has returned."""
        return self.map(lambda values, _: _take(values, rows))

    def split(self, block_rows: int) -> Iterator["Block"]:
        """Views of at most `block_rows` rows, of a block that `sliceable` has returned."""
        rows = self.X.shape[0]
        for first in range(0, max(rows, 1), block_rows):
            part = self.select(slice(first, first + block_rows)) if rows > block_rows else self
            yield part._replace(first_row=self.first_row + first)

    def sliceable(self) -> "Block":
        """This block in containers that can be cut into rows, after checking their lengths."""
        X = self.X.tocsr() if is_instance(self.X, "scipy.sparse", "spmatrix", "sparray") else self.X
        # An X that has rows of its own may be on disk or sparse, so it is not read whole.
        if not (getattr(X, "shape", None) and hasattr(X, "__getitem__")):
            X = read_table(X, "X")
        columns = self._replace(X=None).map(lambda values, name: read_vector(values, name, X.shape))
        return columns._replace(X=X)


def is_scalar(values: Any) -> bool:
    return np.isscalar(values) or getattr(values, "shape", None) == ()


def _take(values: Any, rows: slice | np.ndarray) -> Any:
    return values.take(rows) if isinstance(values, Table) else take_rows(values, rows)
