"""Metropolis-Hastings proposals that are reversible for a Student-t fitted during warm-up.

The step is an angle: a small one gives a random walk, and a right angle independent draws.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.sampling.adaptation import Clock, Tuning, adapted_step
from autoconj.sampling.moves import Point, Target, metropolis

_DEGREES = 8
_ACCEPTANCE = 0.35


def fitted_walk(
    key: Array, target: Target, start: Point, tuning: Tuning, proposals: Array | int
) -> tuple[Point, Array]:
    """The point after some proposals, and their mean acceptance probability."""
    size = len(start.position)

    def propose(index: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        point, accepted = state
        noise_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        noise = jax.random.normal(noise_key, (2 * size + _DEGREES,))
        old = solve_triangular(tuning.factor, point.position - tuning.centre, lower=True)
        # The Student-t's mixing scale given the old point; the sum of squares is a χ² draw.
        spread = jnp.sqrt((_DEGREES + old @ old) / jnp.sum(noise[size:] ** 2))
        new = jnp.cos(tuning.step) * old + jnp.sin(tuning.step) * spread * noise[:size]
        ratio = (_DEGREES + new @ new) / (_DEGREES + old @ old)
        proposal = target(tuning.centre + tuning.factor @ new)
        correction = 0.5 * (_DEGREES + size) * jnp.log(ratio)
        point, acceptance = metropolis(accept_key, point, proposal, correction)
        return point, accepted + acceptance

    point, accepted = jax.lax.fori_loop(0, proposals, propose, (start, jnp.zeros(())))
    return point, accepted / jnp.maximum(proposals, 1)


def adapted_angle(angle: Array, acceptance: Array, clock: Clock) -> Array:
    """The angle after one iteration's tuning."""
    return jnp.minimum(adapted_step(angle, acceptance, _ACCEPTANCE, clock), jnp.pi / 2)
