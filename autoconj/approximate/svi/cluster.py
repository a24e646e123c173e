"""The engine for rows on a Dask cluster. Workers return sums, and the client takes the steps."""

from functools import partial, reduce
from typing import Any

import jax
from numpy.typing import NDArray

from autoconj.approximate.svi.engine import Engine, blocks_of
from autoconj.approximate.svi.state import Hyperparameters, StepSizes, SviConfig, SviState
from autoconj.approximate.svi.sums import RowSums, add, add_block, zero_sums
from autoconj.data.dataset import Dataset, rows_of
from autoconj.data.stream import join
from autoconj.gp.solvers import Projection
from autoconj.runtime import entry_point

# A worker's share of a batch varies, and small blocks waste little on padding.
_BLOCK_SIZE = 384

_add_block = jax.jit(add_block)


class ClusterEngine(Engine):
    """For `ClusterRows`."""

    def configure(self, config: SviConfig, state: SviState) -> None:
        """Also send `config` to the workers, and find any partitions that have moved."""
        super().configure(config, state)
        self._rows.locate()
        self._shared_config = self._rows.share(config)

    def sums(self, state: SviState, sizes: StepSizes, batch: NDArray | None = None) -> RowSums:
        """The sums over a batch, weighted to stand for all rows; by default over all rows."""
        hyperparameters, q = jax.device_get((state.hyperparameters, state.posterior.projection))
        request = self._shared_config, hyperparameters, q, sizes.as_arrays()
        if batch is None:
            return reduce(add, self._rows.map_partitions(_partition_sums, *request, 0.0))
        return reduce(add, self._rows.map_workers(_batch_sums, batch, *request, self._batch_weight))

    def _compile_sums(self, arguments: tuple, sizes: StepSizes) -> None:
        """The workers compile their own."""


def _batch_sums(parts: list[Dataset], rows: list[NDArray], *request: Any) -> RowSums:
    return _partition_sums(join(list(map(rows_of, parts, rows))), *request)


@entry_point
def _partition_sums(
    data: Dataset,
    config: SviConfig,
    hyperparameters: Hyperparameters,
    q: Projection,
    sizes: StepSizes,
    least_weight: float,
) -> RowSums:
    sums = zero_sums(config, hyperparameters, q)
    arguments = jax.device_put((config, hyperparameters, q))
    for block in blocks_of(partial(rows_of, data), range(len(data.X)), _BLOCK_SIZE, least_weight):
        sums = _add_block(sums, *arguments, block, sizes)
    return jax.device_get(sums)
