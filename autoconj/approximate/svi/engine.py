"""Runs the two compiled halves of a step on rows that are on this machine."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.svi.state import StepSizes, SviConfig, SviState
from autoconj.approximate.svi.step import update
from autoconj.approximate.svi.sums import Block, RowSums, add_block, zero_sums
from autoconj.approximate.weights import for_compiled_code
from autoconj.compiling import compile_ahead, jit_for
from autoconj.data.dataset import Dataset
from autoconj.likelihood.observations import weights_of
from autoconj.padding import padded_size

# Products with this many rows run at full speed and stay in the cache.
_LARGEST_BLOCK = 2048


class Engine:
    """`configure` comes first. Results stay on the device, so the host gathers the next rows."""

    def __init__(self, rows: Any, batch_size: int, batch_weight: float, censored: bool) -> None:
        """A row of a batch has the weight `batch_weight`, or its own if that is larger."""
        self._rows, self.row_count, self._batch_weight = rows, rows.count, batch_weight
        self._add_block = jit_for(rows.count, add_block, censored=censored)
        self._update = jit_for(rows.count, update)
        blocks = -(-batch_size // _LARGEST_BLOCK)
        self._block_size = padded_size(-(-batch_size // blocks))
        self._zero: Any = None  # the sums over no rows, once their shapes are known

    def configure(self, config: SviConfig, state: SviState) -> None:
        """Use `config` from here on. The first call starts both compilations, side by side."""
        self._config = jax.device_put(config)
        if self._zero is None:
            arguments = self._config, state.hyperparameters, state.posterior.projection
            self._zero, sizes = jax.device_put(zero_sums(config, *arguments[1:])), StepSizes()
            compile_ahead(self._update, self._config, state, self._zero, sizes.as_arrays())
            self._compile_sums(arguments, sizes.as_arrays())

    def steps(
        self, state: SviState, batches: Iterable[NDArray], step_sizes: Iterable[StepSizes]
    ) -> tuple[SviState, NDArray]:
        """Take a step on each batch of row numbers. Also returns the ELBO that each estimated."""
        terms = []
        for batch, sizes in zip(batches, step_sizes, strict=True):
            sums = self.sums(state, sizes, batch)
            terms.append((sums.expected, state.posterior.divergence))
            state = self.update(state, sums, sizes)
        expected, divergences = np.array(jax.device_get(terms)).T
        return jax.device_get(state), expected - divergences

    def sums(self, state: SviState, sizes: StepSizes, batch: NDArray | None = None) -> RowSums:
        """The sums over a batch, weighted to stand for all rows; by default over all rows."""
        numbers = range(self._rows.count) if batch is None else batch
        weight = 0.0 if batch is None else self._batch_weight
        sums, q = self._zero, state.posterior.projection
        arguments = self._config, state.hyperparameters, q
        for block in blocks_of(self._rows.take, numbers, self._block_size, weight):
            earlier = sums
            sums = self._add_block(sums, *arguments, block, sizes.as_arrays())
            # The next block is gathered while this one runs, but no more than that pile up.
            jax.block_until_ready((earlier.expected, q.mean))
        return sums

    def update(self, state: SviState, sums: RowSums | None, sizes: StepSizes) -> SviState:
        """Take a step from these sums, or from no rows."""
        return self._update(self._config, state, sums or self._zero, sizes.as_arrays())

    def moved_to(self, state: SviState, u: NDArray) -> SviState:
        """`state` at the parameters u, with q carried over."""
        return jax.device_get(self.update(state._replace(u=u), None, StepSizes(learning=True)))

    def _compile_sums(self, arguments: tuple, sizes: StepSizes) -> None:
        block = next(blocks_of(self._rows.take, range(1), self._block_size, 0.0))
        compile_ahead(self._add_block, self._zero, *arguments, block, sizes)


def blocks_of(
    take: Callable[[NDArray], Dataset], numbers: NDArray | range, size: int, least_weight: float
) -> Iterator[Block]:
    """The rows with these numbers, in blocks of one size. The last is padded with repeats."""
    for first in range(0, len(numbers), size):
        own = numbers[first : first + size]
        data = take(np.resize(np.arange(own[0], own[-1] + 1) if type(own) is range else own, size))
        weight = np.maximum(weights_of(data.obs), least_weight) * (np.arange(size) < len(own))
        yield Block(data.X, for_compiled_code(data.obs, weight), weight)
