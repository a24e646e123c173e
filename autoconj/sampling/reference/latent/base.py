"""What an operator on f is given, and what it gives back."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.position import ExpansionPoint, Position
from autoconj.sampling.transitions import Point


class LatentTarget(NamedTuple):
    """p(f | y, parameters), at the parameters of `position`."""

    posterior: Posterior
    position: Position
    expansion: ExpansionPoint

    @property
    def likelihood(self) -> Any:
        return self.posterior.likelihood(self.position.u)

    def covariance(self) -> Array:
        """K, computed afresh: few operators need more than its factor."""
        return self.posterior.covariance(self.position.u)

    def log_likelihood(self, f: Array) -> Array:
        return self.posterior.log_likelihood(self.position.u, f)

    def log_posterior(self, white: Array) -> tuple[Array, Array]:
        """The log density of ν = L⁻¹(f − mean), and f."""
        f = self.position.latents(white)
        return self.log_likelihood(f) - 0.5 * (white**2).sum(), f


class LatentOperator(eqx.Module):
    """Leaves p(f | y, parameters) invariant. One move is `steps` updates."""

    steps: int = eqx.field(static=True)
    # The acceptance rate to which warm-up tunes the step size, if the operator has one.
    target_acceptance: ClassVar[float | None] = None

    def prepare(self, target: LatentTarget) -> tuple[Any, int]:
        """Matrices to keep until the parameters change, and the O(n³) operations they take."""
        return None, 0

    @abc.abstractmethod
    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        """The next f, the acceptance rate, and the number of O(n³) operations."""

    def repeat(
        self, update: Callable[..., tuple[Point, Array]], first: Point, key: Array, *rows: Array
    ) -> tuple[Point, Array]:
        """Run `update(key, point, *row)` for each step; gives the last point and the mean rate."""

        def advance(point: Point, inputs: tuple[Array, ...]) -> tuple[Point, Array]:
            return update(inputs[0], point, *inputs[1:])

        last, rates = jax.lax.scan(advance, first, (jax.random.split(key, self.steps), *rows))
        return last, rates.mean()

    def prior_draws(self, key: Array, position: Position) -> tuple[Array, Array]:
        """A standard normal ν for each step, and each L·ν. One product serves them all."""
        white = jax.random.normal(key, (self.steps, *position.f.shape))
        return white, jnp.einsum("ij,sj...->si...", position.factor, white)
