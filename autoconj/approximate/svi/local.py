"""The engine for rows on this machine. The host gathers each block while the last one runs."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.compiling import compile_ahead, jit_for
from autoconj.approximate.svi.step import State, update
from autoconj.approximate.svi.sums import Problem, Rates, Sums, add_block, no_sums
from autoconj.data.stream import Rows

# Products with this many rows run at full speed and stay in the cache.
_LARGEST_BLOCK, _SMALLEST_BLOCK = 2048, 64


class Engine(Protocol):
    """Does the work that touches rows."""

    def steps(
        self, problem: Problem, state: State, batches: Iterable[NDArray], rates: Sequence[Rates]
    ) -> tuple[State, NDArray]:
        """Take a step on each batch of row numbers. Also returns the ELBO that each estimated."""

    def sums(self, problem: Problem, state: State, rates: Rates) -> Sums:
        """The sums over all rows."""

    def update(self, problem: Problem, state: State, sums: Sums, rates: Rates) -> State:
        """Take a step from sums that are already known."""


class LocalEngine:
    def __init__(self, rows: Rows, batch_size: int) -> None:
        self._rows = rows
        self._add_block, self._update = (jit_for(rows.count, f) for f in (add_block, update))
        size = max(batch_size, _SMALLEST_BLOCK)
        blocks = -(-size // _LARGEST_BLOCK)
        # Rounded up, so that data sets of about one size share a compilation.
        self._block = _SMALLEST_BLOCK * -(-size // (blocks * _SMALLEST_BLOCK))
        self._compiling = False

    def steps(
        self, problem: Problem, state: State, batches: Iterable[NDArray], rates: Sequence[Rates]
    ) -> tuple[State, NDArray]:
        problem, state, nothing = self._on_device(problem, state)
        terms = []
        for batch, rate in zip(batches, rates, strict=True):
            sums = self._added(nothing, problem, state, batch, rate)
            terms.append((sums.value, state.belief.divergence))
            state = self._update(problem, state, sums, rate.as_arrays())
        values, divergences = np.array(jax.device_get(terms)).T
        return jax.device_get(state), values - divergences

    def sums(self, problem: Problem, state: State, rates: Rates) -> Sums:
        problem, state, nothing = self._on_device(problem, state)
        return jax.device_get(self._added(nothing, problem, state, range(self._rows.count), rates))

    def update(self, problem: Problem, state: State, sums: Sums, rates: Rates) -> State:
        problem, state, _ = self._on_device(problem, state)
        return jax.device_get(self._update(problem, state, sums, rates.as_arrays()))

    def _on_device(self, problem: Problem, state: State) -> tuple[Problem, State, Sums]:
        """These two and empty sums. The first call also starts both compilations."""
        place, projection = state.place, state.belief.projection
        problem, state, nothing = jax.device_put((problem, state, no_sums(place, projection)))
        if not self._compiling:
            self._compiling = True
            block, rates = self._take(range(1), 0.0), Rates().as_arrays()
            compile_ahead(self._update, problem, state, nothing, rates)
            compile_ahead(self._add_block, nothing, problem, place, projection, block, rates)
        return problem, state, nothing

    def _added(
        self, sums: Sums, problem: Problem, state: State, rows: NDArray | range, rates: Rates
    ) -> Sums:
        """`sums` plus these rows, weighted to stand for all rows."""
        projection, rates = state.belief.projection, rates.as_arrays()
        for first in range(0, len(rows), self._block):
            block = self._take(rows[first : first + self._block], self._rows.count / len(rows))
            earlier = sums.value, projection.mean
            sums = self._add_block(sums, problem, state.place, projection, block, rates)
            # The next block is gathered while this one runs, but no more than that pile up.
            jax.block_until_ready(earlier)
        return sums

    def _take(
        self, rows: NDArray | range, weight: float
    ) -> tuple[NDArray, dict[str, NDArray], NDArray]:
        """A block's inputs, observations and weights, padded with rows that weigh nothing."""
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        data = self._rows.take(np.resize(numbers, self._block))
        return data.X, data.obs, weight * (np.arange(self._block) < len(rows))
