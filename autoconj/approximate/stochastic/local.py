"""The engine for rows on this machine: every step and every pass runs in one compiled loop."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.approximate.compiling import jit_for
from autoconj.approximate.stochastic.step import State, update
from autoconj.approximate.stochastic.sums import Problem, Rates, Sums, add_block, no_sums
from autoconj.data.stream import Rows

# Products with this many rows run at full speed and stay in the cache.
_LARGEST_BLOCK, _SMALLEST_BLOCK = 1024, 64
_MOST_SLOTS, _TAPE_NUMBERS = 50, 2_000_000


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


class Slot(NamedTuple):
    """One turn of the loop: add a block of rows to the sums, then take a step if `closes`."""

    rows: NDArray
    weight: float
    closes: bool
    rates: Rates


class _Tape(NamedTuple):
    """Slots stacked to a fixed length, of which the first `length` are played."""

    X: Any
    obs: dict[str, Any]
    weight: Any
    closes: Any
    rates: Rates
    length: Any


def _play(problem: Problem, state: State, sums: Sums, tape: _Tape) -> tuple[State, Sums, Array]:
    def turn(index: Array, carried: tuple[State, Sums, Array]) -> tuple[State, Sums, Array]:
        state, sums, bounds = carried
        X, obs, weight, closes, rates = jax.tree.map(lambda stack: stack[index], tape[:-1])

        def read() -> Sums:
            projection = state.belief.projection
            return add_block(sums, problem, state.place, projection, (X, obs, weight), rates)

        sums = jax.lax.cond(weight[0] > 0, read, lambda: sums)
        bounds = bounds.at[index].set(sums.value - state.belief.divergence)

        def step() -> tuple[State, Sums]:
            return update(problem, state, sums, rates), jax.tree.map(jnp.zeros_like, sums)

        stepped, kept = jax.lax.cond(closes, step, lambda: (state, sums))
        return stepped, kept, bounds

    return jax.lax.fori_loop(0, tape.length, turn, (state, sums, jnp.zeros(len(tape.closes))))


class LocalEngine:
    def __init__(self, rows: Rows, batch_size: int) -> None:
        self._rows, self._play = rows, jit_for(rows.count, _play)
        size = max(batch_size, _SMALLEST_BLOCK)
        blocks = -(-size // _LARGEST_BLOCK)
        # Rounded up, so that data sets of about one size share a compilation.
        self._block = _SMALLEST_BLOCK * -(-size // (blocks * _SMALLEST_BLOCK))
        fitting = _TAPE_NUMBERS // (self._block * rows.schema.width)
        self._slots = max(1, min(_MOST_SLOTS, fitting))

    def steps(
        self, problem: Problem, state: State, batches: Iterable[NDArray], rates: Sequence[Rates]
    ) -> tuple[State, NDArray]:
        slots = (
            Slot(rows, self._rows.count / len(batch), last, rate)
            for batch, rate in zip(batches, rates, strict=True)
            for rows, last in self._blocks(batch)
        )
        state, _, bounds = self._run(problem, state, None, slots)
        return state, bounds

    def sums(self, problem: Problem, state: State, rates: Rates) -> Sums:
        blocks = self._blocks(range(self._rows.count))
        slots = (Slot(rows, 1.0, False, rates) for rows, _ in blocks)
        return self._run(problem, state, None, slots)[1]

    def update(self, problem: Problem, state: State, sums: Sums, rates: Rates) -> State:
        return self._run(problem, state, sums, iter([Slot(np.zeros(1, int), 0.0, True, rates)]))[0]

    def _blocks(self, rows: NDArray | range) -> Iterator[tuple[NDArray, bool]]:
        for first in range(0, len(rows), self._block):
            part = rows[first : first + self._block]
            part = np.arange(part.start, part.stop) if isinstance(part, range) else part
            yield part, first + self._block >= len(rows)

    def _run(
        self, problem: Problem, state: State, sums: Sums | None, slots: Iterator[Slot]
    ) -> tuple[State, Sums, NDArray]:
        sums = no_sums(state.place, state.belief.projection) if sums is None else sums
        played = []
        while group := list(islice(slots, self._slots)):
            # The next tape is gathered while the last one plays, but no more than that pile up.
            tape = self._tape(group)
            jax.block_until_ready(sums)
            state, sums, bounds = self._play(problem, state, sums, tape)
            played.append((bounds, tape.closes))
        closed = np.concatenate([np.asarray(bounds)[closes] for bounds, closes in played])
        return jax.device_get(state), jax.device_get(sums), closed

    def _tape(self, slots: list[Slot]) -> _Tape:
        def stacked(values: Any) -> NDArray:
            values = np.asarray(values)
            if len(values) == self._slots:
                return values
            stack = np.zeros((self._slots, *values.shape[1:]), values.dtype)
            stack[: len(values)] = values
            return stack

        rows, weights, closes, rates = zip(*slots, strict=True)
        data = self._rows.take(np.concatenate([np.resize(part, self._block) for part in rows]))
        X, obs = jax.tree.map(
            lambda flat: stacked(flat.reshape(len(slots), self._block, *flat.shape[1:])),
            (data.X, data.obs),
        )
        filled = np.arange(self._block) < np.array([len(part) for part in rows])[:, None]
        weight = stacked(filled * np.array(weights)[:, None])
        columns = Rates(*map(stacked, zip(*rates, strict=True)))
        return _Tape(X, obs, weight, stacked(closes), columns, np.asarray(len(slots)))
