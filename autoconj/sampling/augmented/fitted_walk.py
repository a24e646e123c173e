"""Metropolis-Hastings proposals built on a Student-t that is fitted during warm-up.

Most are reversible for that Student-t. Their step is an angle: a small one gives a local move, and
a right angle an independent draw. But they hold a chain near the fit, which would then confirm
itself however narrow. So all in early warm-up are random walks, and later one now and then.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.sampling.adaptation import Clock, Tuning, adapted_step
from autoconj.sampling.moves import Point, Target, metropolis

_DEGREES = 6
_ACCEPTANCE = 0.3
_EXPLORING_SHARE = 0.5
_WALK_EVERY = 3


def _exploring(clock: Clock) -> Array:
    return clock.iteration < _EXPLORING_SHARE * clock.warmup


def proposals_for(rows: int, clock: Clock) -> Array:
    """With few rows a factorisation costs less than the rest of a sweep, so more of them pay."""
    return min(max(600 // rows, 2), 12) + _exploring(clock)


def fitted_walk(
    key: Array, target: Target, start: Point, tuning: Tuning, proposals: Array | int, clock: Clock
) -> tuple[Point, Array]:
    """The point after some proposals, and their mean acceptance probability."""
    size = len(start.position)

    def propose(index: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        point, accepted = state
        noise_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        noise = jax.random.normal(noise_key, (2 * size + _DEGREES,))
        step = jnp.sin(tuning.step) * noise[:size]
        old = solve_triangular(tuning.factor, point.position - tuning.centre, lower=True)
        # The Student-t's mixing scale given the old point; the sum of squares is a χ² draw.
        spread = jnp.sqrt((_DEGREES + old @ old) / jnp.sum(noise[size:] ** 2))
        walks = _exploring(clock) | ((index == 0) & (clock.iteration % _WALK_EVERY == 0))
        new = jnp.where(
            walks, old + 2.4 / size**0.5 * step, jnp.cos(tuning.step) * old + spread * step
        )
        ratio = (_DEGREES + new @ new) / (_DEGREES + old @ old)
        correction = jnp.where(walks, 0, 0.5 * (_DEGREES + size) * jnp.log(ratio))
        proposal = target(tuning.centre + tuning.factor @ new)
        point, acceptance = metropolis(accept_key, point, proposal, correction)
        return point, accepted + acceptance

    point, accepted = jax.lax.fori_loop(0, proposals, propose, (start, jnp.zeros(())))
    return point, accepted / jnp.maximum(proposals, 1)


def adapted_angle(angle: Array, acceptance: Array, clock: Clock) -> Array:
    """The angle after one iteration's tuning."""
    return jnp.minimum(adapted_step(angle, acceptance, _ACCEPTANCE, clock), jnp.pi / 2)
