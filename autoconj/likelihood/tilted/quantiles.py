"""Quantiles of an inverted law, by Newton's method inside a bracket."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.likelihood.tilted.inversion import Inversion
from autoconj.likelihood.tilted.lines import Lines, no_lines

_MOST_STEPS = 100  # enough for bisection alone to reach rounding


class _Search(NamedTuple):
    """Distances are counted from the lower end of the law."""

    distance: Array
    low: Array
    high: Array
    retreat: Array  # where a plain Newton step leads from the last point with a density
    at_edge: Array
    least_error: Array
    stalls: Array
    pending: Array
    steps: Array
    lines: Lines


def continuous_quantile(inversion: Inversion, u: Array, wanted: Array) -> Array:
    """The u-quantile of ω − shift, given that it is not at an atom.

    The search stops within a tolerance of the tail probability, and its last step squares that.
    """
    transform, noise = inversion.transform, inversion.accuracy.noise
    total = 1 - transform.atoms.sum(0)
    side = jnp.where(u < 0.5, 1.0, -1.0)
    goal = jnp.minimum(u, 1 - u)
    readable = 3 * noise + jnp.minimum(goal / 10, 100 * noise)

    def improve(search: _Search) -> _Search:
        distance = search.distance
        mass, density, lines = inversion(inversion.lowest + distance, search.pending, search.lines)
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
        informative = (jnp.minimum(mass, 1 - mass) > readable) & (density > 0)
        retreat = jnp.where(informative, distance + (u - mass) / density, search.retreat)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 8)
        safe = jnp.where(jnp.isinf(high), 8 * low, middle)
        # A step that overshoots the law's mass suggests an edge, where plain steps do better.
        at_edge = search.at_edge | (~informative & (search.retreat > 0))
        newton = jnp.where(at_edge | ~informative | ~inside(newton), retreat, newton)
        # Newton's steps can circle a gap or a narrow peak: after two without progress, bisect.
        error = jnp.abs(mass - u)
        stalls = jnp.where(error < 0.7 * search.least_error, 0, search.stalls + 1)
        close = error <= inversion.accuracy.tolerance * goal + noise
        close |= high - low <= 1e-14 * (inversion.lowest + low)
        polished = jnp.where(informative & inside(newton) & (jnp.abs(move) < 0.1), newton, distance)
        following = jnp.where(
            close, polished, jnp.where(inside(newton) & (stalls < 2), newton, safe)
        )
        following = jnp.where(jnp.isnan(mass), jnp.nan, following)
        pending = search.pending & ~close & ~jnp.isnan(mass)
        distance = jnp.where(search.pending, following, distance)
        progress = (at_edge, jnp.minimum(error, search.least_error), stalls)
        return _Search(distance, low, high, retreat, *progress, pending, search.steps + 1, lines)

    typical = transform.typical()
    start = jnp.where(typical > inversion.lowest, typical - inversion.lowest, 1e-6 * typical)
    zeros, lines = jnp.zeros_like(u), no_lines(transform, inversion.accuracy.terms)
    search = jax.lax.while_loop(
        lambda search: search.pending.any() & (search.steps < _MOST_STEPS),
        improve,
        _Search(
            start,
            zeros,
            zeros + jnp.inf,
            zeros,
            zeros > 0,
            zeros + 2,
            zeros,
            wanted & ~transform.normal.applies,
            jnp.zeros((), int),
            lines,
        ),
    )
    found = inversion.lowest + search.distance
    return jnp.where(transform.normal.applies, transform.normal.ppf(u), found)
