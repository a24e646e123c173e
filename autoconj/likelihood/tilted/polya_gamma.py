"""Draws of J with E[exp(−sJ)] = (cosh z / cosh √(z² + 2s))^b, for any real shape b ≥ 0.

J/4 is the Pólya-Gamma variable PG(b, 2z). J is also Σ Gamma(b)/λ_k, λ_k = (π²(k − ½)² + z²)/2.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood.tilted.gig import sample_gig
from autoconj.likelihood.tilted.rejection import branch, sample_by_rejection

_MOST_TERMS = 24  # More are needed only where the law has no mass.
_NEGLIGIBLE = 1e-9  # an error in the chance of acceptance that no run could detect
_EXACT_GAMMAS = 4  # with a matched remainder, these keep the CDF within 1e-6
_SUMMED_RATES = 32  # beyond these, an integral gives the remainder's cumulants


def _propose(u: list[Array], b: Array, z: Array) -> tuple[Array, Array]:
    """An inverse Gaussian proposal. The density over it is an alternating series, at most 1."""
    w = -jnp.log(u[0]) * jnp.cos(np.pi * u[1]) ** 2 / b
    x = b / (z + w + jnp.sqrt(w * (w + 2 * z)))
    x = jnp.where(u[2] * (b + z * x) <= b, x, (b / z) ** 2 / x)
    decay = jnp.exp(-4 / x)

    def add_term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        ratio, term, factor, k = state
        term = term * factor * (1 - k - b) / k
        return ratio + term * (b + 2 * k), term, factor * decay, k + 1

    first = jnp.exp(-2 * (1 + b) / x)
    start: tuple[Array, ...] = (1 - (b + 2) * first, -first, first * decay, jnp.asarray(2.0))
    ratio, term, *_ = jax.lax.while_loop(
        lambda state: (jnp.abs(state[1]) > _NEGLIGIBLE) & (state[3] < _MOST_TERMS),
        add_term,
        start,
    )
    # The series is unfinished only so far out that the law has no mass there.
    return x, (u[3] <= ratio) & (jnp.abs(term) <= _NEGLIGIBLE)


def sample_exactly(stream: Array, b: Array, z: Array, wanted: Array | bool = True) -> Array:
    """Rejection, which accepts (1 + exp(−2z))^−b of its proposals: for small b or large z."""
    drawn = sample_by_rejection(stream, _propose, (b, z), wanted & (b > 0) & jnp.isfinite(b + z))
    return jnp.where(b == 0, 0 * z, drawn)


def _sample_series(stream: Array, b: Array, z: Array) -> Array:
    """The first gamma terms, and a shifted gamma with the three cumulants of all the others."""
    k = np.arange(_SUMMED_RATES)[:, None] + 0.5
    scales = 2 / ((np.pi * k) ** 2 + z**2)
    head, rest = scales[:_EXACT_GAMMAS], scales[_EXACT_GAMMAS:]
    edge = 2 / ((np.pi * _SUMMED_RATES) ** 2 + z**2)
    first = jnp.where(z > 1e-8, jnp.tanh(z) / z, 1.0) - head.sum(0)
    second = (rest**2).sum(0) + edge**2 * _SUMMED_RATES / 3
    third = (rest**3).sum(0) + edge**3 * _SUMMED_RATES / 5
    scale = third / second
    shapes = b * jnp.concatenate([jnp.ones_like(head), (second / scale**2)[None]])
    rates = 1 / jnp.concatenate([head, scale[None]])
    gammas = sample_gig(stream, shapes.ravel(), rates.ravel(), jnp.zeros(shapes.size))
    return gammas.reshape(shapes.shape).sum(0) + b * (first - second / scale)


def sample_any_shape(stream: Array, b: Array, z: Array) -> Array:
    """Rejection where that is quick. Elsewhere b > 1.44, and the series has a CDF within 1e-6."""
    slow = b * jnp.log1p(jnp.exp(-2 * z)) > 1
    series = jax.lax.cond(
        slow.any(),
        lambda: _sample_series(stream, jnp.where(slow, b, 1.0), jnp.where(slow, z, 0.0)),
        lambda: jnp.zeros_like(z),
    )
    return jnp.where(slow, series, sample_exactly(branch(stream), b, z, ~slow))
