"""Tuning proposals during warm-up. Once it ends nothing changes, so the chain is Markov."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import cholesky

Tree = TypeVar("Tree")

# The shape stops changing here, so that the step size can settle on the final one.
_SHAPE_SHARE = 0.85


class Clock(NamedTuple):
    """Where a chain is. Both are traced, so one compilation serves runs of any length."""

    iteration: Array
    warmup: Array

    @property
    def adapting(self) -> Array:
        return self.iteration < self.warmup


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def adapted_step(step: Array, acceptance: Array, target: float, clock: Clock) -> Array:
    """A Robbins-Monro update of a step size towards an acceptance rate."""
    gain = jnp.where(clock.adapting, 2.5 * (clock.iteration + 5.0) ** -0.6, 0)
    return step * jnp.exp(gain * (acceptance - target))


class Tuning(NamedTuple):
    """A step size, and running estimates of the target's mean and covariance."""

    step: Array
    centre: Array
    covariance: Array
    factor: Array  # lower Cholesky factor of the regularised covariance

    @classmethod
    def initial(cls, position: Array, step: float, spread: float = 0.3) -> "Tuning":
        identity = jnp.eye(len(position))
        return cls(jnp.asarray(step, float), position, spread**2 * identity, spread * identity)

    def adapted(self, position: Array, acceptance: Array, target: float, clock: Clock) -> "Tuning":
        """Learn both the shape and the step size from one iteration."""
        step = adapted_step(self.step, acceptance, target, clock)
        return self.reshaped(position, clock)._replace(step=step)

    def reshaped(self, position: Array, clock: Clock) -> "Tuning":
        """Learn the shape alone. Weights grow with time, so the initial transient is forgotten."""
        weight = 3 / (clock.iteration + 20.0)
        offset = position - self.centre
        covariance = (1 - weight) * (self.covariance + weight * jnp.outer(offset, offset))
        # Correlations need many more draws than there are dimensions.
        trust = clock.iteration / (clock.iteration + 5.0 + len(position) ** 2)
        diagonal = jnp.diag(jnp.diagonal(covariance) + 1e-20)
        factor = cholesky(trust * covariance + (1 - trust) * diagonal)
        learned = Tuning(self.step, self.centre + weight * offset, covariance, factor)
        return choose(clock.iteration < _SHAPE_SHARE * clock.warmup, learned, self)
