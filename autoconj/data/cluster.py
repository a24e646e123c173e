"""Training rows that stay on the workers of a Dask cluster.

Everything held there is the result of a task, so the scheduler can rebuild what a lost worker had.
"""

import hashlib
import operator
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from autoconj.data.blocks import Block
from autoconj.data.dataset import Dataset, checked, rows_of
from autoconj.data.outcomes import weighted
from autoconj.data.partitions import is_dask, partitions
from autoconj.data.schema import Known
from autoconj.data.stream import digest_of, join
from autoconj.data.survey import infer_schema, survey
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.observations import WEIGHT

# Each partition's result is a few M × M matrices, so the client holds only so many at a time.
_GATHERED_AT_ONCE = 64

Result = TypeVar("Result")


def client_for(X: Any) -> Any:
    """The current Dask client, or None if there is none or X is not a Dask collection."""
    if not is_dask(X):
        return None
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


class _OpaqueCall:
    """A function and its fixed arguments, which Dask would otherwise search and take apart."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self.__name__ = getattr(function, "__name__", "autoconj")

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, *self.arguments)


class ClusterRows:
    """Checked and encoded partitions, each kept on a worker."""

    def __init__(
        self,
        client: Any,
        likelihood: BaseLikelihood,
        X: Any,
        y: Any,
        known: Known,
        sample_weight: Any = None,
    ) -> None:
        self._client = client
        blocks = client.compute(partitions(Block(X, weighted(y, sample_weight), known))[0])
        surveys = client.gather([self._submit(partial(survey, likelihood), b) for b in blocks])
        self.schema = infer_schema(likelihood, surveys)
        check = partial(checked, likelihood, self.schema)
        kept = zip(blocks, surveys, strict=True)
        self._parts = [self._submit(check, block) for block, found in kept if found is not None]
        self._edges = np.cumsum([0, *(found.rows for found in surveys if found is not None)])
        self.count = int(self._edges[-1])
        self.locate()

    def locate(self) -> None:
        """Wait for the partitions, raise the first one's error, and note which worker has each."""
        from distributed import wait

        wait(self._parts)
        for part in self._parts:
            if part.status == "error":
                part.result()
        holders = self._client.who_has(self._parts)
        self._homes = [min(holders.get(part.key) or [None]) for part in self._parts]

    def share(self, value: Any) -> Any:
        """A future that holds `value`."""
        return self._submit(_OpaqueCall(lambda: value))

    def apply(self, function: Callable[[Dataset], Result], rows: NDArray) -> Result:
        """`function` of some rows, which are brought together on one worker."""
        pieces = [
            self._submit(_OpaqueCall(rows_of, own), self._parts[index])
            for index, own in self._by_partition(rows)
        ]
        return self._submit(function, self._submit(join, pieces)).result()

    def weights(self) -> NDArray | None:
        """The sample weight of every row, if they have any."""
        parts = self._client.gather([self._submit(_weights_of, part) for part in self._parts])
        return None if parts[0] is None else np.concatenate(parts)

    def digest(self, optional: tuple[str, ...] = ()) -> bytes:
        """A hash of every row. `optional` is as for `hashed_names`."""
        digests = [self._submit(digest_of, [part], optional) for part in self._parts]
        return hashlib.sha256(b"".join(self._client.gather(digests))).digest()

    def map_workers(
        self, function: Callable[..., Result], rows: NDArray, shared: Any, *arguments: Any
    ) -> list[Result]:
        """On each worker, `function(its partitions, its share of rows in each, shared, ...)`."""
        groups = defaultdict(list)
        for index, own in self._by_partition(rows):
            groups[self._homes[index]].append((self._parts[index], own))
        futures = []
        for home, members in groups.items():
            parts, shares = map(list, zip(*members, strict=True))
            task = _OpaqueCall(_with_shares, function, shares, arguments)
            futures.append(self._submit(task, parts, shared, worker=home))
        return self._client.gather(futures)

    def map_partitions(
        self, function: Callable[..., Result], shared: Any, *arguments: Any
    ) -> Iterator[Result]:
        """`function(partition, shared, ...)` for each partition in turn."""
        task = self.share(_OpaqueCall(function, *arguments))
        placed = list(zip(self._parts, self._homes, strict=True))
        for first in range(0, len(placed), _GATHERED_AT_ONCE):
            futures = [
                self._submit(operator.call, task, part, shared, worker=home)
                for part, home in placed[first : first + _GATHERED_AT_ONCE]
            ]
            yield from self._client.gather(futures)

    def _by_partition(self, rows: NDArray) -> Iterator[tuple[int, NDArray]]:
        """Sorted row numbers as each partition's index and its own row numbers."""
        cuts = np.searchsorted(rows, self._edges)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            yield index, rows[cuts[index] : cuts[index + 1]] - self._edges[index]

    def _submit(self, function: Callable[..., Any], *arguments: Any, worker: Any = None) -> Any:
        """Run `function` on the cluster, preferably on `worker`."""
        placement = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with warnings.catch_warnings():
            # Its advice is to scatter, but scattered data do not outlive their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, pure=False, **placement)


def _weights_of(part: Dataset) -> NDArray | None:
    return part.obs.get(WEIGHT)


def _with_shares(
    parts: list[Dataset], shared: Any, function: Callable[..., Any], shares: Any, arguments: Any
) -> Any:
    return function(parts, shares, shared, *arguments)
