"""Training rows on this machine, checked once and then read by number."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from autoconj.data.blocks import Block
from autoconj.data.dataset import Dataset, checked, prepare, rows_of
from autoconj.data.outcomes import weighted
from autoconj.data.partitions import evaluate_together
from autoconj.data.schema import Known
from autoconj.data.survey import infer_schema, survey
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.observations import WEIGHT

# Numbers in a block of a scan: 4 MB, little memory but enough to outweigh a call's overhead.
_SCAN_NUMBERS = 500_000
# An array larger than this is read like a memory map, and so never copied whole.
_LARGEST_COPY = 20_000_000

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

    def weights(self) -> NDArray | None:
        """The sample weight of every row, if they have any."""
        return self._data.obs.get(WEIGHT)

    def digest(self, optional: tuple[str, ...] = ()) -> bytes:
        """A hash of every row. `optional` is as for `hashed_names`."""
        size = _scan_rows(self.schema.width)
        spans = (
            np.arange(first, min(first + size, self.count)) for first in range(0, self.count, size)
        )
        return digest_of(map(self.take, spans), optional)


class StreamedRows(Rows):
    """Rows that stay as the user gave them, and are encoded each time they are read."""

    def __init__(self, likelihood: BaseLikelihood, whole: Block) -> None:
        blocks = list(whole.split(_scan_rows(whole.X[:1].size)))
        surveys = [survey(likelihood, block) for block in blocks]
        self.schema = infer_schema(likelihood, surveys)
        for block, found in zip(blocks, surveys, strict=True):
            if found is not None:
                checked(likelihood, self.schema, block)
        self._whole, self._kept = whole, whole.kept_rows()
        self.count = len(whole.X if self._kept is None else self._kept)

    def weights(self) -> NDArray | None:
        weights = self._whole.weights()
        return weights if weights is None else weights[weights > 0]

    def take(self, rows: NDArray) -> Dataset:
        rows = rows if self._kept is None else self._kept[rows]
        return Dataset.encode(self.schema, self._whole.select(rows))


def local_rows(
    likelihood: BaseLikelihood, X: Any, y: Any, known: Known, sample_weight: Any = None
) -> Rows:
    """Check the data, and stream them if they are memory-mapped or large."""
    is_table = isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.size
    if is_table and (isinstance(X, np.memmap) or X.size > _LARGEST_COPY):
        whole = Block(X, weighted(y, sample_weight), known)
        return StreamedRows(likelihood, evaluate_together(whole).sliceable())
    return Rows(prepare(likelihood, X, y, known, sample_weight))


def join(parts: Sequence[Dataset]) -> Dataset:
    """The rows of all `parts`, in order."""
    obs = {name: np.concatenate([part.obs[name] for part in parts]) for name in parts[0].obs}
    return Dataset(np.concatenate([part.X for part in parts]), obs, parts[0].schema)


def hashed_names(data: Dataset, optional: tuple[str, ...]) -> list[str]:
    """The entries of obs that a hash covers: all, but for `optional` ones that are 1 throughout."""
    return sorted(name for name, x in data.obs.items() if name not in optional or np.any(x != 1))


def digest_of(parts: Iterable[Dataset], optional: tuple[str, ...] = ()) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        columns = [part.obs[name] for name in hashed_names(part, optional)]
        digest.update(np.column_stack([part.X, *columns]).tobytes())
    return digest.digest()


def _scan_rows(width: int) -> int:
    return max(1, _SCAN_NUMBERS // width)
