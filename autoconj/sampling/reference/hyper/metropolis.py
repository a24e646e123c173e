"""Random-walk Metropolis-Hastings on the parameters."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, adapted_step
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator, Moved
from autoconj.sampling.transitions import metropolis


class RandomWalk(HyperOperator):
    """Learns its shape from acceptances, by Vihola's robust adaptive Metropolis.

    The draws' own covariance would mislead: it is the posterior's, and a scheme's conditional is
    narrower than that by a different factor in each direction.
    """

    is_random_walk: ClassVar[bool] = True

    def initial(self, position: Array) -> Array:
        return 0.5 / jnp.sqrt(len(position)) * jnp.eye(len(position))

    def move(self, key: Array, conditional: Conditional, tuning: Array, clock: Clock) -> Moved:
        noise_key, accept_key = jax.random.split(key)
        current, size = conditional.current, len(tuning)
        noise = jax.random.normal(noise_key, (size,))
        jump = tuning @ noise
        proposal = conditional.target(current.position + jump)
        point, acceptance = metropolis(accept_key, current, proposal)

        # The best rate on a Gaussian falls from 0.44 in one dimension to 0.23 in many.
        stretch = adapted_step(jnp.ones(()), acceptance, 0.23 + 0.21 / size, clock)
        along_jump = (stretch ** (0.5 * size**0.5) - 1) * jnp.outer(jump, noise) / (noise @ noise)
        return Moved(
            point, stretch**0.3 * (tuning + along_jump), acceptance, conditional.cubic_ops(proposal)
        )
