"""The CDF and the density of πφ from its Laplace transform, by a tapered Fourier series.

On the line Re s = a, the trapezoid rule with step π/T gives
F(x) = exp(ax)/T · Σ′ Re[L(s_k)/s_k · exp(ikπx/T)], up to an aliasing error of exp(−2aT).
Complex values of phi are the main cost. Rounding T and r + a to a lattice lets rows share them.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood.tilted.transform import Transform


class Accuracy(NamedTuple):
    """The settings of the series."""

    terms: int
    taper: int  # the last terms fade out, which sums the slowly decaying rest
    top: float  # x/T lies between top/2 and top
    damping: float  # the least a·T
    slack: float  # a·T is rounded up by at most this
    log_negligible: float  # log of the mass that may lie below a piece's origin
    noise: float  # the error to expect in F


SAMPLING = Accuracy(36, 20, top=1.1, damping=6.5, slack=2.0, log_negligible=-21.0, noise=1e-6)
PRECISE = Accuracy(192, 64, top=0.6, damping=12.0, slack=0.5, log_negligible=-41.0, noise=1e-11)
ROUGH = Accuracy(2048, 1024, top=1.1, damping=8.0, slack=1.0, log_negligible=-25.0, noise=1e-6)


@cache
def _term_weights(accuracy: Accuracy) -> np.ndarray:
    """Ones, then an integrated Kaiser window. Euler's binomial taper is good only at x = T."""
    window = np.kaiser(accuracy.taper + 1, min(accuracy.taper * np.pi * accuracy.top / 4, 30.0))
    fading = 1 - np.cumsum(window)[:-1] / window.sum()
    return np.concatenate([[0.5], np.ones(accuracy.terms - accuracy.taper - 1), fading])


class Inversion:
    """The continuous part of the law of ω − shift, for n rows; built under a trace."""

    def __init__(self, transform: Transform, accuracy: Accuracy) -> None:
        self.transform, self.accuracy = transform, accuracy
        self._origins, lengths = transform.origins(accuracy.log_negligible)
        # Closer to its origin than this, a piece has no mass, and a series only rounding errors.
        self._margins = jnp.maximum(10 * lengths, 1e-9 * self._origins)
        self.lowest = jnp.maximum((transform.delays + self._origins).min(0), 0.0)

    def _lines(self, abscissa: Array, period: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Transform values on each distinct line: (terms, lines), their log scales, rows' lines."""
        transform = self.transform
        pieces, rows = abscissa.shape
        frequencies = np.pi * np.arange(self.accuracy.terms)
        # Rows with the same value at an irrational point have the same phi, whatever their y.
        mark = transform.log_values(abscissa * np.sqrt(np.e)).ravel()
        abscissa, period = abscissa.ravel(), period.ravel()
        index = jnp.arange(pieces * rows)
        branches = [
            lambda obs, s, log_piece=log_piece: log_piece(obs, s) + jnp.zeros_like(s)
            for log_piece in transform.log_pieces
        ]

        def add_line(state: tuple[Array, ...]) -> tuple[Array, ...]:
            table, levels, lines, first = state
            piece, row = jnp.divmod(first, rows)
            obs = {name: column[row] for name, column in transform.obs.items()}
            s = abscissa[first] + 1j * (frequencies / period[first])
            logs = jax.lax.switch(piece, branches, obs, s)
            values = jnp.exp(logs - logs[0].real) * _term_weights(self.accuracy)
            alike = (abscissa == abscissa[first]) & (period == period[first])
            alike &= (mark == mark[first]) & (index // rows == piece)
            lines = jnp.where(alike | (index == first), first, lines)
            table, levels = table.at[first].set(values), levels.at[first].set(logs[0].real)
            return table, levels, lines, next_row(lines)

        def next_row(lines: Array) -> Array:
            return jnp.where(lines < 0, index, len(index)).min()

        lines = jnp.where(wanted.ravel(), -1, index)
        table = jnp.zeros((len(index), self.accuracy.terms), complex)
        table, levels, lines, _ = jax.lax.while_loop(
            lambda state: state[3] < len(index),
            add_line,
            (table, jnp.zeros(len(index)), lines, next_row(lines)),
        )
        return table, levels, lines.reshape(pieces, rows)

    def __call__(self, x: Array, wanted: Array) -> tuple[Array, Array]:
        """The mass below x, atoms left out, and the density at x, for the `wanted` rows."""
        transform, accuracy = self.transform, self.accuracy
        own = x - transform.delays
        distance = own - self._origins
        live = wanted & transform.in_use(x) & (distance > self._margins)
        period = jnp.exp2(jnp.ceil(jnp.log2(jnp.where(live, distance, 1.0) / accuracy.top)))
        lattice = accuracy.slack / period
        abscissa = lattice * jnp.ceil((transform.r + accuracy.damping / period) / lattice)
        table, levels, lines = self._lines(abscissa, period, live)

        a, step = abscissa - transform.r, np.pi / period
        turn = jnp.exp(1j * (step * own))

        def add_term(done: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            k = accuracy.terms - 1 - done
            value = table.at[lines, k].get(mode="promise_in_bounds")
            # Scaled by the period, so that the squares stay in range.
            real, imaginary = a * period, np.pi * k
            size = 1 / (real**2 + imaginary**2)
            inverse = jax.lax.complex(real * size, -imaginary * size)
            return sums[0] * turn + value * inverse, sums[1] * turn + value

        zeros = jnp.zeros_like(turn)
        masses, densities = jax.lax.fori_loop(0, accuracy.terms, add_term, (zeros, zeros))
        # Aliasing multiplies a CDF that has levelled out by a known factor.
        scale = jnp.exp(a * own + levels[lines] + transform.log_scales)
        scale *= -jnp.expm1(-2 * a * period) * transform.signs
        mass = jnp.where(live, scale * masses.real, 0.0).sum(0)
        density = jnp.where(live, scale * densities.real / period, 0.0).sum(0)
        return mass - jnp.where(x > transform.atom_places, transform.atoms, 0.0).sum(0), density
