"""Cheap random numbers, and a rejection loop that serves many rows at once."""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Every sampler accepts over a third of its proposals, so only broken parameters get this far.
_MOST_ROUNDS = 100


def _scramble(bits: Array) -> Array:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def stream_of(key: Array) -> Array:
    """A SplitMix64 state from a JAX key.

    SplitMix64 fuses into the code that uses it. Threefry is a loop of its own, and on a CPU it
    takes longer to run and to compile than the rest of a sampler.
    """
    words = jax.random.key_data(key).astype(jnp.uint64)
    return _scramble((words[0] << 32) + words[-1] + _GOLDEN)


def branch(stream: Array) -> Array:
    """A further stream, unrelated to the numbers that `stream` gives."""
    return _scramble(~stream)


def uniforms(stream: Array, shape: tuple[int, ...]) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    counters = jnp.arange(1, prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    bits = _scramble(stream + counters * _GOLDEN) >> 12
    return (bits.astype(jnp.int64) + 0.5) * 2.0**-52


def sample_by_rejection(
    stream: Array, propose: Callable[..., tuple[Array, Array]], parameters: Array, wanted: Array
) -> Array:
    """One accepted value for each `wanted` row, and NaN for the others.

    `parameters` is (p, n). `propose(u, *parameters)` turns (4, n) uniforms into values and
    whether each is accepted. Each round shares n proposals among the rows still waiting, so about
    three rounds serve them all.
    """
    size = len(wanted)
    rows = jnp.arange(size, dtype=jnp.int32)

    def waiting(values: Array) -> Array:
        return wanted & jnp.isnan(values)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, stream, rounds = state
        rank = jnp.cumsum(waiting(values), dtype=jnp.int32)
        queue = rows.at[jnp.where(waiting(values), rank - 1, size)].set(rows, mode="drop")
        served = queue.at[jax.lax.rem(rows, rank[-1])].get(mode="promise_in_bounds")
        own = parameters.at[:, served].get(mode="promise_in_bounds")
        proposals, accepted = propose(uniforms(stream, (4, size)), *own)
        values = values.at[jnp.where(accepted, served, size)].set(proposals, mode="drop")
        return values, branch(stream), rounds + 1

    return jax.lax.while_loop(
        lambda state: waiting(state[0]).any() & (state[2] < _MOST_ROUNDS),
        one_round,
        (jnp.full(size, jnp.nan, dtype=float), stream, jnp.zeros((), jnp.int32)),
    )[0]
