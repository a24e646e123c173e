"""What an operator on the parameters is given, and what it gives back."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock
from autoconj.sampling.transitions import Point, Target

# Differentiating a Cholesky factor takes two triangular solves and a product.
DERIVATIVE_OPS = 3


class Conditional(NamedTuple):
    """The density of some parameters given what a scheme holds fixed.

    A point's `extra` is its `Position`, or None where it takes no factorisation.
    """

    current: Point
    target: Target
    metric: Callable[[Point], Array]  # an expected curvature, positive definite
    gradient_ops: int  # the O(n³) operations that a gradient adds to an evaluation
    metric_ops: int

    def with_gradient(self, position: Array) -> Point:
        def value(position: Array) -> tuple[Array, Point]:
            point = self.target(position)
            return point.log_density, point

        gradient, point = jax.grad(value, has_aux=True)(position)
        return point._replace(gradient=gradient)

    def cubic_ops(self, point: Point) -> Array:
        """The O(n³) operations that evaluating `point` took."""
        evaluation = jnp.zeros(()) if point.extra is None else point.extra.cubic_ops
        return evaluation + (0 if point.gradient is None else self.gradient_ops)


class Moved(NamedTuple):
    point: Point
    tuning: Any
    acceptance: Array
    cubic_ops: Array


class HyperOperator(eqx.Module):
    """Leaves a `Conditional` invariant, and tunes itself during warm-up."""

    # Whether it evaluates the target once, at a proposal that owes nothing to the target.
    # Only then may each evaluation use fresh random numbers.
    is_random_walk: ClassVar[bool] = False

    @abc.abstractmethod
    def initial(self, position: Array) -> Any:
        """The tuning before warm-up."""

    @abc.abstractmethod
    def move(self, key: Array, conditional: Conditional, tuning: Any, clock: Clock) -> Moved:
        """One update."""
