"""Runs of consecutive rows of X, y and the known quantities, before they are encoded."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from autoconj.data.outcomes import OfColumn, Weighted, map_columns
from autoconj.data.tables import Table, is_instance, read_table, read_vector, take_rows
from autoconj.data.targets import read_weights

Known = Mapping[str, Any] | None


class Block(NamedTuple):
    """Consecutive rows as the user gave them, and the position of the first in the whole."""

    X: Any
    y: Any = None
    known: Known = None
    first_row: int = 0

    def map(self, function: OfColumn) -> "Block":
        """Apply `function(values, name)` to X, y and each known quantity, except single numbers."""
        known = self.known
        if isinstance(known, Mapping):
            known = {
                name: map_columns(function, values, f"known[{name!r}]")
                for name, values in known.items()
            }
        X, y = map_columns(function, self.X, "X"), map_columns(function, self.y, "y")
        return Block(X, y, known, self.first_row)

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
        has_rows = getattr(X, "shape", None) and hasattr(X, "__getitem__")
        if not has_rows or is_instance(X, "pyarrow", "Table", "RecordBatch"):
            X = read_table(X, "X")
        columns = self._replace(X=None).map(lambda values, name: read_vector(values, name, X.shape))
        return columns._replace(X=X)

    def weights(self) -> np.ndarray | None:
        """The checked sample weights, if there are any."""
        if not isinstance(self.y, Weighted):
            return None
        return read_weights(self.y.weight, read_table(self.X, "X").shape, self.first_row)

    def kept_rows(self) -> np.ndarray | None:
        """The positions of the rows whose weight is not 0, or None if that is all of them."""
        weights = self.weights()
        return None if weights is None or weights.all() else np.flatnonzero(weights)

    def without_dropped(self) -> "Block":
        """This block with each row of weight 0 overwritten by the kept row before it.

        So their values are never read, and messages still give each row its own number. Rows
        before the first kept one are cut off. The block must have a kept row.
        """
        if (kept := self.kept_rows()) is None:
            return self
        rows = np.repeat(kept, np.diff(kept, append=kept[-1] + 1))
        whole = self._replace(X=read_table(self.X, "X")).sliceable()
        return whole.select(rows)._replace(first_row=self.first_row + int(kept[0]))


def _take(values: Any, rows: slice | np.ndarray) -> Any:
    return values.take(rows) if isinstance(values, Table) else take_rows(values, rows)
