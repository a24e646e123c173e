"""Cheap random numbers, and the loop of a rejection sampler."""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment
# Every sampler accepts over a third of its proposals, so only broken parameters get this far.
_MOST_TRIES = 100


def scramble(bits: Array) -> Array:
    """SplitMix64's one-to-one mixing of 64 bits."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def stream_of(key: Array) -> Array:
    """A SplitMix64 state from a JAX key.

    SplitMix64 fuses into the code that uses it. Threefry is a loop of its own, and on a CPU it
    takes longer to run and to compile than the rest of a sampler.
    """
    words = jax.random.key_data(key).astype(jnp.uint64)
    return scramble((words[0] << 32) + words[-1] + _GOLDEN)


def branch(stream: Array) -> Array:
    """A further stream, unrelated to the numbers that `stream` gives."""
    return scramble(~stream)


def _uniform(state: Array) -> Array:
    return ((scramble(state) >> 12).astype(jnp.int64) + 0.5) * 2.0**-52


def uniforms(stream: Array, shape: tuple[int, ...]) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    counters = jnp.arange(1, prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    return _uniform(stream + counters * _GOLDEN)


def sample_by_rejection(
    stream: Array,
    propose: Callable[..., tuple[Array, Array]],
    parameters: tuple[Array, ...],
    wanted: Array,
) -> Array:
    """One accepted value for each `wanted` row, and NaN for the others. All arrays are (n,).

    `propose(u, *parameters)` turns four uniforms and one row's parameters into a value and whether
    it is accepted. The loop makes one proposal at a time: on a CPU, XLA turns it into one kernel,
    which runs and compiles two to three times as fast as rounds of vectorised proposals.
    """
    strides = np.arange(1, 5, dtype=np.uint64) * _GOLDEN

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        values, row, tries, stream = state
        u = [_uniform(stream + stride) for stride in strides]
        value, accepted = propose(u, *(parameter[row] for parameter in parameters))
        accepted &= wanted[row]
        done = accepted | ~wanted[row] | (tries == _MOST_TRIES)
        values = jax.lax.dynamic_update_index_in_dim(
            values, jnp.where(accepted, value, jnp.nan), row, 0
        )
        return values, row + done, jnp.where(done, 0, tries + 1), stream + strides[-1]

    zero = jnp.zeros((), jnp.uint32)
    start: tuple[Array, ...] = (jnp.zeros(len(wanted)), zero, zero, stream)
    return jax.lax.while_loop(lambda state: state[1] < len(wanted), attempt, start)[0]
