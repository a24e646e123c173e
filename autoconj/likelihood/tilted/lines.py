"""Values of phi along vertical lines in the complex plane, each line evaluated once.

These values are the main cost of inversion. Rows with like tilts ask for the same lines, and so do
later steps of a search, so some fifty lines serve hundreds of draws.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import dynamic_update_index_in_dim as put

from autoconj.likelihood.base import Observations
from autoconj.likelihood.tilted.rejection import scramble
from autoconj.likelihood.tilted.transform import LogPiece, Transform

_REMEMBERED = 192  # A few times the lines that one search needs, yet quick to scan.


class Lines(NamedTuple):
    """Line i holds weight_k·piece(abscissa + ikπ/period) as exp(levels[i])·values[i, k]."""

    keys: Array
    values: Array
    levels: Array
    used: Array


def no_lines(transform: Transform, terms: int) -> Lines:
    """An empty store, with room for every row to need a line of its own."""
    room = _REMEMBERED + transform.delays.size
    values = jnp.zeros((room, terms), complex)
    return Lines(jnp.zeros(room, jnp.uint64), values, jnp.zeros(room), jnp.zeros((), int))


def _keys(transform: Transform, abscissa: Array, period: Array) -> Array:
    """A 64-bit hash of what defines each line."""
    # Rows that agree at an irrational point have the same phi, whatever their y.
    mark = transform.log_values(abscissa * np.exp(0.5))
    keys = scramble(jnp.arange(len(abscissa), dtype=jnp.uint64))[:, None]
    for part in (abscissa, period, mark):
        keys = scramble(keys ^ jax.lax.bitcast_convert_type(part, jnp.uint64))
    return keys.ravel()


def _evaluate(
    log_piece: LogPiece, weights: np.ndarray, obs: Observations, s: Array
) -> tuple[Array, Array]:
    logs = log_piece(obs, s) + jnp.zeros_like(s)
    return weights * jnp.exp(logs - logs[0].real), logs[0].real


def _first(found: Array, otherwise: Array | int) -> Array:
    """The first true index, or `otherwise` if there is none before it."""
    return jnp.where(found, jnp.arange(len(found)), otherwise).min()


def find_lines(
    lines: Lines,
    transform: Transform,
    weights: np.ndarray,
    abscissa: Array,
    period: Array,
    wanted: Array,
) -> tuple[Lines, Array]:
    """The store with all `wanted` lines in it, and their places there; arrays are (pieces, n)."""
    keys, rows = _keys(transform, abscissa, period), wanted.shape[1]
    abscissa, period = abscissa.ravel(), period.ravel()
    frequencies = np.pi * np.arange(lines.values.shape[1])
    branches = [partial(_evaluate, log_piece, weights) for log_piece in transform.log_pieces]

    def add_line(state: tuple[Lines, Array, Array]) -> tuple[Lines, Array, Array]:
        lines, places, first = state
        key = keys[first]
        place = _first(lines.keys[:_REMEMBERED] == key, lines.used)
        is_new, stored = place == lines.used, (lines.values[place], lines.levels[place])
        values, level = jax.lax.switch(
            jnp.where(is_new, jax.lax.div(first, rows) + 1, 0),
            [lambda *_: stored, *branches],
            {name: column[jax.lax.rem(first, rows)] for name, column in transform.obs.items()},
            abscissa[first] + 1j * (frequencies / period[first]),
        )
        written = map(partial(put, index=place, axis=0), lines[:3], (key, values, level))
        places = jnp.where(keys == key, place, places)
        return Lines._make((*written, lines.used + is_new)), places, _first(places < 0, len(keys))

    lines = lines._replace(used=jnp.minimum(lines.used, _REMEMBERED))
    places = jnp.where(wanted.ravel(), -1, 0).astype(int)
    lines, places, _ = jax.lax.while_loop(
        lambda state: state[2] < len(keys), add_line, (lines, places, _first(places < 0, len(keys)))
    )
    return lines, places.reshape(wanted.shape)
