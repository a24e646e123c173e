"""How long a Hamiltonian trajectory is, for f and for parameters alike."""

import jax
import jax.numpy as jnp
from jax import Array

TARGET_ACCEPTANCE = 0.8  # Stan's default, which leaves room for curvature that varies


def random_trajectory(key: Array, step: Array, most_steps: int) -> tuple[Array, Array]:
    """A step size and a number of steps that cover about a quarter of a unit Gaussian's orbit.

    Both are random, so that no direction of the target can resonate with them.
    """
    size, length = jax.random.uniform(key, (2,))
    step = step * (0.6 + 0.8 * size)
    return step, jnp.clip(jnp.round((1 + 1.5 * length) / step), 1, most_steps).astype(int)
