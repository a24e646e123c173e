"""Trajectories for θ under a cheap, approximate force, and warm-up's verdict on that force.

The exact density decides acceptance, so a poor force can only waste proposals.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, adapted_step

_ACCEPTANCE, _USEFUL_ACCEPTANCE = 0.75, 0.45
# In posterior deviations. Shorter steps would not make up for the force's own error.
_SHORTEST_STEP, _LONGEST_STEP = 0.33, 1.0
_JUDGING_SHARE = 0.6
_TRIAL_EVERY = 8


class Steering(NamedTuple):
    step: Array
    acceptance: Array  # a running mean

    @classmethod
    def initial(cls) -> "Steering":
        return cls(jnp.array(0.5), jnp.array(_USEFUL_ACCEPTANCE))

    @property
    def is_useful(self) -> Array:
        return self.acceptance > _USEFUL_ACCEPTANCE

    def is_due(self, clock: Clock) -> Array:
        """A force that seems useless is tried again now and then, until the verdict."""
        return self.is_useful | (_judging(clock) & (clock.iteration % _TRIAL_EVERY == 1))

    def adapted(self, acceptance: Array, clock: Clock) -> "Steering":
        step = adapted_step(self.step, acceptance, _ACCEPTANCE, clock)
        weight = jnp.where(_judging(clock), 4 / (clock.iteration + 40.0), 0)
        return Steering(
            jnp.clip(step, _SHORTEST_STEP, _LONGEST_STEP),
            self.acceptance + weight * (acceptance - self.acceptance),
        )


def _judging(clock: Clock) -> Array:
    return clock.iteration < _JUDGING_SHARE * clock.warmup


def steered(
    key: Array, force: Callable[[Array], Array], position: Array, scale: Array, kicks: Array
) -> tuple[Array, Array]:
    """The end of a trajectory and the kinetic energy it lost. No force is needed at its ends."""

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = state[0] + 0.5 * scale @ state[1]
        momentum = state[1] + force(middle) @ scale
        return middle + 0.5 * scale @ momentum, momentum

    momentum = jax.random.normal(key, position.shape)
    end, final = jax.lax.fori_loop(0, kicks, advance, (position, momentum))
    return end, 0.5 * (momentum @ momentum - final @ final)
