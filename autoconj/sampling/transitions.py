"""Markov transitions on any log density, shared by `gibbs` and the classic schemes.

A target maps a position to a `Point`. Whatever it computed on the way rides along in `extra`,
so that an accepted point is never evaluated twice. A proposal that is not finite is rejected.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import choose

# By then a bracket is far narrower than rounding, so only a density that is NaN gets this far.
_MAX_SHRINKS = 100


class Point(NamedTuple):
    """A position and what is known there. Only `hamiltonian` needs the gradient."""

    position: Array
    log_density: Array
    extra: Any = None
    gradient: Any = None


Target = Callable[[Array], Point]


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, exp(log_ratio)), and 0 for a proposal that could not be evaluated."""
    return jnp.where(jnp.isfinite(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)


def metropolis(
    key: Array, current: Point, proposal: Point, log_correction: Array | float = 0.0
) -> tuple[Point, Array]:
    """Accept or reject; gives the next point and the acceptance probability."""
    acceptance = acceptance_probability(proposal.log_density - current.log_density + log_correction)
    return choose(jax.random.uniform(key) < acceptance, proposal, current), acceptance


def rotated(position: Array, velocity: Array, angle: Array) -> tuple[Array, Array]:
    """Exact Hamiltonian dynamics on a centred Gaussian whose covariance is the inverse mass."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return cos * position + sin * velocity, cos * velocity - sin * position


def leapfrog(
    target: Target, start: Point, momentum: Array, scale: Array, steps: Array | int
) -> tuple[Point, Array]:
    """Hamiltonian dynamics with unit-variance momentum; `scale` is step size times factor."""

    def advance(_: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        point, momentum = state
        momentum = momentum + 0.5 * point.gradient @ scale
        point = target(point.position + scale @ momentum)
        return point, momentum + 0.5 * point.gradient @ scale

    return jax.lax.fori_loop(0, steps, advance, (start, momentum))


def hamiltonian(
    key: Array, target: Target, current: Point, scale: Array, steps: Array | int
) -> tuple[Point, Array]:
    """Hamiltonian Monte Carlo with a fresh momentum."""
    momentum_key, accept_key = jax.random.split(key)
    momentum = jax.random.normal(momentum_key, current.position.shape)
    proposal, final = leapfrog(target, current, momentum, scale, steps)
    return metropolis(accept_key, current, proposal, 0.5 * (momentum @ momentum - final @ final))


def _shrink(
    key: Array, along: Target, current: Point, height: Array, first: Array, low: Array, high: Array
) -> tuple[Point, Array]:
    """Shrink a bracket about 0, the current point, until a draw from it lies above `height`."""

    def unfinished(state: tuple) -> Array:
        return ~state[0] & (state[1] < _MAX_SHRINKS)

    def attempt(state: tuple) -> tuple:
        _, count, offset, low, high, _ = state
        point = along(offset)
        found = (point.log_density > height) & jnp.isfinite(point.log_density)
        low, high = jnp.where(offset < 0, offset, low), jnp.where(offset < 0, high, offset)
        offset = jax.random.uniform(jax.random.fold_in(key, count), minval=low, maxval=high)
        return found, count + 1, offset, low, high, point

    begin = (jnp.array(False), jnp.array(0), first, low, high, current)
    found, count, *_, point = jax.lax.while_loop(unfinished, attempt, begin)
    return choose(found, point, current), count


def slice_along(
    key: Array, target: Target, current: Point, direction: Array
) -> tuple[Point, Array]:
    """Neal's slice sampler on a line, from a bracket as long as `direction`, with no stepping out.

    Gives the next point and the number of evaluations.
    """
    setup_key, shrink_key = jax.random.split(key)
    level, placement, first = jax.random.uniform(setup_key, (3,))
    height = current.log_density + jnp.log1p(-level)

    def along(offset: Array) -> Point:
        return target(current.position + offset * direction)

    return _shrink(shrink_key, along, current, height, first - placement, -placement, 1 - placement)


def elliptical_slice(
    key: Array, target: Target, current: Point, centre: Array, deviation: Array
) -> tuple[Point, Array]:
    """Elliptical slice sampling, for a density that is `target` times a Gaussian about `centre`.

    `deviation` is a fresh zero-mean draw from that Gaussian. Gives the next point and the number
    of evaluations.
    """
    setup_key, shrink_key = jax.random.split(key)
    level, turn = jax.random.uniform(setup_key, (2,))
    offset, first = current.position - centre, 2 * jnp.pi * turn

    def along(angle: Array) -> Point:
        return target(centre + offset * jnp.cos(angle) + deviation * jnp.sin(angle))

    height = current.log_density + jnp.log1p(-level)
    return _shrink(shrink_key, along, current, height, first, first - 2 * jnp.pi, first)
