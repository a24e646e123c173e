"""Quantiles of an inverted law, by Newton's method inside a bracket."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.likelihood.tilted.inversion import Inversion

_MOST_STEPS = 100


class _Search(NamedTuple):
    """Distances are counted from the lower end of the law."""

    distance: Array
    low: Array
    high: Array
    retreat: Array  # where a plain Newton step leads from the last point with a density
    pending: Array
    steps: Array


def continuous_quantile(inversion: Inversion, u: Array, wanted: Array, tolerance: float) -> Array:
    """The u-quantile of ω − shift, given that it is not at an atom.

    The search stops within `tolerance` of the tail probability, and its last step squares that.
    """
    transform, noise = inversion.transform, inversion.accuracy.noise
    total = 1 - transform.atoms.sum(0)
    side = jnp.where(u < 0.5, 1.0, -1.0)
    goal = jnp.minimum(u, 1 - u)

    def improve(search: _Search) -> _Search:
        distance = search.distance
        mass, density = inversion(inversion.lowest + distance, search.pending)
        mass, density = mass / total, density / total
        low = jnp.where(mass < u, distance, search.low)
        high = jnp.where(mass < u, search.high, distance)

        def inside(candidate: Array) -> Array:
            return (candidate > low) & (candidate < high)

        # log(−log tail) is nearly linear in log distance, for light tails and for heavy ones.
        tail = jnp.where(u < 0.5, mass, 1 - mass)
        log_tail = jnp.log(tail)
        move = side * jnp.log(jnp.log(goal) / log_tail) * tail * log_tail / (distance * density)
        newton = distance * jnp.exp(jnp.clip(move, -8.0, 8.0))
        informative = (jnp.minimum(mass, 1 - mass) > 3 * noise) & (density > 0)
        retreat = jnp.where(informative, distance + (u - mass) / density, search.retreat)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 8)
        safe = jnp.where(jnp.isinf(high), 8 * low, middle)
        # Newton's steps can circle a gap or a narrow peak, so a long search also bisects.
        trusted = (search.steps < 8) | (search.steps % 2 == 0)
        safe = jnp.where(trusted & inside(retreat), retreat, safe)
        usable = informative & inside(newton)
        close = jnp.abs(mass - u) <= tolerance * goal + noise
        close |= high - low <= 1e-14 * (inversion.lowest + low)
        polished = jnp.where(usable & (jnp.abs(move) < 0.1), newton, distance)
        following = jnp.where(close, polished, jnp.where(usable & trusted, newton, safe))
        following = jnp.where(jnp.isnan(mass), jnp.nan, following)
        pending = search.pending & ~close & ~jnp.isnan(mass)
        distance = jnp.where(search.pending, following, distance)
        return _Search(distance, low, high, retreat, pending, search.steps + 1)

    typical = transform.typical()
    start = jnp.where(typical > inversion.lowest, typical - inversion.lowest, 1e-6 * typical)
    zeros = jnp.zeros_like(u)
    search = jax.lax.while_loop(
        lambda search: search.pending.any() & (search.steps < _MOST_STEPS),
        improve,
        _Search(start, zeros, zeros + jnp.inf, zeros, wanted, jnp.zeros((), int)),
    )
    return inversion.lowest + search.distance
