"""The engine for rows on a Dask cluster. Workers return sums, and the client takes the steps."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.svi.step import State, update
from autoconj.approximate.svi.sums import Place, Problem, Rates, Sums, add_block, no_sums
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import join, rows_of
from autoconj.gp.sparse import Projection
from autoconj.runtime import entry_point

# A worker's share of a batch varies, and is padded to whole blocks.
_BLOCK = 384

_add_block = jax.jit(add_block)
_update = jax.jit(update)


class ClusterEngine:
    def __init__(self, rows: ClusterRows) -> None:
        self._rows = rows
        self._sent: tuple[Problem | None, Any] = (None, None)

    def steps(
        self, problem: Problem, state: State, batches: Iterable[NDArray], rates: Sequence[Rates]
    ) -> tuple[State, NDArray]:
        self._rows.locate()
        bounds = []
        for batch, rate in zip(batches, rates, strict=True):
            weight = self._rows.count / len(batch)
            request = (self._remote(problem), state.place, state.belief.projection, rate, weight)
            sums = _total(self._rows.map_workers(_batch_sums, batch, *request))
            bounds.append(sums.value - state.belief.divergence)
            state = self.update(problem, state, sums, rate)
        return state, np.array(bounds)

    def sums(self, problem: Problem, state: State, rates: Rates) -> Sums:
        request = (self._remote(problem), state.place, state.belief.projection, rates, 1.0)
        return _total(self._rows.map_partitions(_partition_sums, *request))

    def update(self, problem: Problem, state: State, sums: Sums, rates: Rates) -> State:
        return jax.device_get(_update(problem, state, sums, rates))

    def _remote(self, problem: Problem) -> Any:
        """`problem` as a future, sent again only when it changes."""
        known, _ = self._sent
        if known is None or (known.dtype, known.jitter) != (problem.dtype, problem.jitter):
            self._sent = problem, self._rows.share(problem)
        return self._sent[1]


def _total(parts: Iterable[Sums]) -> Sums:
    remaining = iter(parts)
    total = next(remaining)
    for part in remaining:
        total = jax.tree.map(np.add, total, part)
    return total


def _batch_sums(parts: list[Dataset], rows: list[NDArray], *request: Any) -> Sums:
    return _partition_sums(join(list(map(rows_of, parts, rows))), *request)


@entry_point
def _partition_sums(
    data: Dataset,
    problem: Problem,
    place: Place,
    projection: Projection,
    rates: Rates,
    weight: float,
) -> Sums:
    sums, count = no_sums(place, projection), len(data.X)
    held = jax.device_put((problem, place, projection))
    for first in range(0, count, _BLOCK):
        rows = np.arange(first, first + _BLOCK)
        block = rows_of(data, np.minimum(rows, count - 1))
        sums = _add_block(sums, *held, (block.X, block.obs, weight * (rows < count)), rates)
    return jax.device_get(sums)
