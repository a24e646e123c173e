"""Tuning proposals during warm-up. Once it ends nothing changes, so the chain is Markov."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import cholesky

Tree = TypeVar("Tree")

# A covariance stops changing at this share of warm-up, so that step sizes can settle on it.
_COVARIANCE_SHARE = 0.85
# In its own deviations. Larger gradients come from trajectories that have diverged.
_LARGEST_GRADIENT = 5.0


class Clock(NamedTuple):
    """Where a chain is. It is traced, so one compilation serves runs of any length."""

    iteration: Array
    warmup: Array
    pooled_chains: Array | int = 1  # how many chains its covariances learn from

    @property
    def adapting(self) -> Array:
        return self.iteration < self.warmup


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def adapted_step(step: Array, acceptance: Array, target: float, clock: Clock) -> Array:
    """A Robbins-Monro update of a step size towards an acceptance rate."""
    # The gain starts near 1, which can correct a hundredfold error within ten iterations, and
    # decays at the slowest rate that is usual, so that it follows a chain that is still settling.
    gain = jnp.where(clock.adapting, 2.5 * (clock.iteration + 5.0) ** -0.6, 0)
    return step * jnp.exp(gain * (acceptance - target))


class StepSizeRule(NamedTuple):
    """Where a step size starts, the acceptance rate that it is tuned to, and its limit."""

    first: float
    acceptance: float
    longest: float = math.inf

    def adapted(self, step: Array, acceptance: Array, clock: Clock) -> Array:
        step = adapted_step(step, acceptance, self.acceptance, clock)
        return jnp.minimum(step, self.longest)


class RunningCovariance(NamedTuple):
    """The mean and covariance of a vector over warm-up, which shape proposals."""

    mean: Array
    covariance: Array
    factor: Array  # the lower Cholesky factor of the regularised covariance
    warmup_seen: Array  # the share of warm-up that it has learned from

    @classmethod
    def initial(cls, vector: Array, spread: float = 0.3) -> "RunningCovariance":
        """By default, for a posterior that is a few times narrower than a default prior."""
        identity = jnp.eye(len(vector))
        return cls(vector, spread**2 * identity, spread * identity, jnp.zeros(()))

    def updated(self, vector: Array, clock: Clock) -> "RunningCovariance":
        # Iteration t weighs as t², so the start is forgotten; the first guess counts as 7 draws.
        weight = 3 / (clock.iteration + 20.0)
        offset = vector - self.mean
        covariance = (1 - weight) * (self.covariance + weight * jnp.outer(offset, offset))
        # Correlations need many more draws than there are dimensions.
        draws = clock.iteration * clock.pooled_chains
        trust = draws / (draws + 5.0 + len(vector) ** 2)
        diagonal = jnp.diag(jnp.diagonal(covariance) + jnp.finfo(float).tiny)
        factor = cholesky(trust * covariance + (1 - trust) * diagonal)
        seen = clock.iteration / clock.warmup
        learned = RunningCovariance(self.mean + weight * offset, covariance, factor, seen)
        return choose(seen < _COVARIANCE_SHARE, learned, self)


class GradientCovariance(NamedTuple):
    """The covariance of a log density's gradient over warm-up, which equals its mean curvature."""

    moments: RunningCovariance

    @property
    def factor(self) -> Array:
        return self.moments.factor

    @classmethod
    def initial(cls, size: int) -> "GradientCovariance":
        """For the same posterior as `RunningCovariance` expects."""
        return cls(RunningCovariance.initial(jnp.zeros(size), spread=3.0))

    def updated(self, gradient: Array, clock: Clock) -> "GradientCovariance":
        limit = _LARGEST_GRADIENT * jnp.sqrt(jnp.diagonal(self.moments.covariance))
        gradient = jnp.clip(jnp.nan_to_num(gradient), -limit, limit)
        return GradientCovariance(self.moments.updated(gradient, clock))
