"""Training rows on this machine, checked once and then read by number."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from autoconj.data.blocks import Block
from autoconj.data.dataset import Dataset, check_possible, prepare
from autoconj.data.partitions import evaluate_together
from autoconj.data.schema import LABELLED_SUPPORTS, Known, Schema, infer_schema
from autoconj.data.tables import Table, concatenate, read_vector
from autoconj.data.values import check_present
from autoconj.likelihood.base import BaseLikelihood

# Numbers in a block of a scan: 4 MB, little memory but enough to outweigh a call's overhead.
_SCAN_NUMBERS = 500_000
# An array larger than this is read like a memory map, and so never copied whole.
_LARGEST_COPY = 20_000_000
# Enough of a block's labels to refuse a continuous y, without gathering all of it.
_MOST_LABELS = 10_000

Result = TypeVar("Result")


class Rows:
    """Rows that are already encoded."""

    def __init__(self, data: Dataset) -> None:
        self._data, self.count, self.schema = data, len(data.X), data.schema

    def take(self, rows: NDArray) -> Dataset:
        return rows_of(self._data, rows)

    def apply(self, function: Callable[[Dataset], Result], rows: NDArray) -> Result:
        """`function` of some rows."""
        return function(self.take(rows))

    def digest(self) -> bytes:
        """A hash of every row."""
        size = _scan_rows(self.schema.width)
        spans = (
            np.arange(first, min(first + size, self.count)) for first in range(0, self.count, size)
        )
        return digest_of(map(self.take, spans))


class StreamedRows(Rows):
    """Rows that stay as the user gave them, and are encoded each time they are read."""

    def __init__(self, likelihood: BaseLikelihood, whole: Block) -> None:
        def blocks() -> Iterator[Block]:
            return whole.split(_scan_rows(whole.X[:1].size))

        self._whole, self.count = whole, len(whole.X)
        labels = [label_examples(likelihood, block) for block in blocks()]
        self.schema = schema_of(likelihood, next(blocks()), labels)
        for block in blocks():
            checked(likelihood, self.schema, block)

    def take(self, rows: NDArray) -> Dataset:
        return Dataset.encode(self.schema, self._whole.select(rows))


def local_rows(likelihood: BaseLikelihood, X: Any, y: Any, known: Known) -> Rows:
    """Check the data, and stream them if they are memory-mapped or large."""
    is_table = isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.size
    if is_table and (isinstance(X, np.memmap) or X.size > _LARGEST_COPY):
        return StreamedRows(likelihood, evaluate_together(Block(X, y, known)).sliceable())
    return Rows(prepare(likelihood, X, y, known))


def rows_of(data: Dataset, rows: NDArray) -> Dataset:
    """The rows of `data` with these numbers."""
    obs = {name: column[rows] for name, column in data.obs.items()}
    return Dataset(data.X.take(rows, axis=0), obs, data.schema)


def join(parts: Sequence[Dataset]) -> Dataset:
    """The rows of all `parts`, in order."""
    obs = {name: np.concatenate([part.obs[name] for part in parts]) for name in parts[0].obs}
    return Dataset(np.concatenate([part.X for part in parts]), obs, parts[0].schema)


def digest_of(parts: Iterable[Dataset]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        columns = [part.obs[name] for name in sorted(part.obs)]
        digest.update(np.column_stack([part.X, *columns]).tobytes())
    return digest.digest()


def label_examples(likelihood: BaseLikelihood, block: Block) -> Table:
    """A part of the block's y, of its own type, that shows each class. One row if it has none."""
    targets = read_vector(block.y, "y", block.X.shape)
    values, rows = targets.column(0), np.zeros(1, int)
    if likelihood.support in LABELLED_SUPPORTS:
        check_present(values, "y", block.first_row)
        sortable = values.astype(str) if values.dtype == object else values
        rows = np.unique(sortable, return_index=True)[1][:_MOST_LABELS]
    return targets.take(rows)


def schema_of(likelihood: BaseLikelihood, first: Block, labels: Sequence[Table]) -> Schema:
    """The schema, from the first block and from `label_examples` of every block."""
    return infer_schema(likelihood, first.X, concatenate(labels), first.known)


def checked(likelihood: BaseLikelihood, schema: Schema, block: Block) -> Dataset:
    """The block encoded, or an error that names the row by its place in the whole."""
    data = Dataset.encode(schema, block)
    check_possible(likelihood, data.obs, block.first_row)
    return data


def _scan_rows(width: int) -> int:
    return max(1, _SCAN_NUMBERS // width)
