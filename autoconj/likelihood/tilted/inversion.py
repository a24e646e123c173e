"""The CDF and the density of πφ from its Laplace transform, by a tapered Fourier series.

On the line Re s = a, the trapezoid rule with step π/T gives
F(x) = exp(ax)/T · Σ′ Re[L(s_k)/s_k · exp(ikπx/T)], up to an aliasing error of exp(−2aT).
T and r + a are rounded to a lattice, so that rows share their values of phi.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood.tilted.lines import Lines, find_lines
from autoconj.likelihood.tilted.transform import FAR, Transform

_UNROLLED = 4  # terms to a turn of the loop, which spreads its overhead


class Accuracy(NamedTuple):
    """The settings of the series."""

    terms: int  # a multiple of _UNROLLED
    taper: int  # the last terms fade out, which sums the slowly decaying rest
    top: float  # x/T lies between top/2 and top
    damping: float  # the least a·T
    slack: float  # a·T is rounded up by at most this
    log_negligible: float  # log of the mass that may lie below a piece's origin
    noise: float  # the error to expect in F
    tolerance: float = 2e-3  # of a quantile's tail probability, before the last Newton step


# Draws need a CDF within 1e-6, queries want all digits, and jumps need a long series.
SAMPLING = Accuracy(36, 20, top=1.1, damping=6.5, slack=2.0, log_negligible=-21.0, noise=1e-6)
PRECISE = Accuracy(
    192, 64, top=0.6, damping=12.0, slack=0.5, log_negligible=-41.0, noise=1e-11, tolerance=1e-6
)
ROUGH = Accuracy(2048, 1024, top=1.1, damping=8.0, slack=1.0, log_negligible=-25.0, noise=1e-6)


@cache
def _term_weights(accuracy: Accuracy) -> np.ndarray:
    """Ones, then an integrated Kaiser window. Euler's binomial taper is good only at x = T."""
    window = np.kaiser(accuracy.taper + 1, min(accuracy.taper * np.pi * accuracy.top / 4, 30.0))
    fading = 1 - np.cumsum(window)[:-1] / window.sum()
    return np.concatenate([[0.5], np.ones(accuracy.terms - accuracy.taper - 1), fading])


def _sum_series(
    values: Array, places: Array, damping: Array, angle: Array, live: Array
) -> tuple[Array, Array]:
    """Re Σ value_k·exp(ik·angle) on each row's line, with and without the divisor damping + ikπ.

    A scalar loop, like that of rejection, so that rows whose search has ended cost nothing.
    """
    shape = live.shape
    places, damping, angle, live = (x.ravel() for x in (places, damping, angle, live))

    def add_row(row: Array, sums: Array) -> Array:
        place, real = places[row], damping[row]
        turn = jax.lax.complex(jnp.cos(angle[row]), jnp.sin(angle[row]))

        def add_terms(state: tuple[Array, ...]) -> tuple[Array, ...]:
            left, mass, density = state
            left -= _UNROLLED
            block = jax.lax.dynamic_slice(
                values, (place, left), (1, _UNROLLED), allow_negative_indices=False
            )
            for k in reversed(range(_UNROLLED)):
                imaginary = np.pi * (left + k)
                size = 1 / (real**2 + imaginary**2)
                mass = mass * turn + block[0, k] * jax.lax.complex(real * size, -imaginary * size)
                density = density * turn + block[0, k]
            return left, mass, density

        start: tuple[Array, ...] = (jnp.where(live[row], values.shape[1], 0), 0 * turn, 0 * turn)
        _, mass, density = jax.lax.while_loop(lambda state: state[0] > 0, add_terms, start)
        both = jax.lax.complex(mass.real, density.real)
        return jax.lax.dynamic_update_index_in_dim(sums, both, row, 0)

    sums = jax.lax.fori_loop(0, len(live), add_row, jnp.zeros(len(live), complex)).reshape(shape)
    return sums.real, sums.imag


class Inversion:
    """The continuous part of the law of ω − shift, for n rows; built under a trace."""

    def __init__(self, transform: Transform, accuracy: Accuracy) -> None:
        self.transform, self.accuracy = transform, accuracy
        self._origins, lengths = transform.origins(accuracy.log_negligible)
        # Closer to its origin than this, a piece has no mass, and a series only rounding errors.
        self._margins = jnp.maximum(10 * lengths, 1e-9 * self._origins + 1 / FAR)
        self.lowest = jnp.maximum((transform.delays + self._origins).min(0), 0.0)

    def __call__(self, x: Array, wanted: Array, lines: Lines) -> tuple[Array, Array, Lines]:
        """The mass below x, atoms left out, and the density at x, for the `wanted` rows."""
        transform, accuracy, normal = self.transform, self.accuracy, self.transform.normal
        # Further out no mass is left, and r + a would round to r.
        own = jnp.minimum(x - transform.delays, self._origins + 1e13 / (transform.r + 1 / FAR))
        distance = own - self._origins
        live = wanted & ~normal.applies & transform.in_use(x) & (distance > self._margins)
        period = jnp.exp2(jnp.ceil(jnp.log2(jnp.where(live, distance, 1.0) / accuracy.top)))
        lattice = accuracy.slack / period
        abscissa = lattice * jnp.ceil((transform.r + accuracy.damping / period) / lattice)
        lines, places = find_lines(
            lines, transform, _term_weights(accuracy), abscissa, period, live
        )

        damping = (abscissa - transform.r) * period
        phase = jnp.where(live, own / period, 0.0)
        masses, densities = _sum_series(lines.values, places, damping, np.pi * phase, live)
        # Aliasing multiplies a CDF that has levelled out by a known factor.
        scale = jnp.exp(damping * phase + lines.levels[places] + transform.log_scales)
        scale *= -jnp.expm1(-2 * damping) * transform.signs
        mass = jnp.where(live, scale * masses, 0.0).sum(0)
        atoms = jnp.where(x > transform.atom_places, transform.atoms, 0.0).sum(0)
        density = jnp.where(live, scale * densities / period, 0.0).sum(0)
        return (
            jnp.where(normal.applies, normal.cdf(x), mass - atoms),
            jnp.where(normal.applies, normal.pdf(x), density),
            lines,
        )
