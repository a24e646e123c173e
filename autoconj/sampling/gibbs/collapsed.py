"""Moves of θ given ω, with f integrated out exactly. Each keeps `state.conditioned` up to date."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import StepSizeRule
from autoconj.sampling.gibbs.collapsed_density import CollapsedDensity
from autoconj.sampling.gibbs.move import (
    ChainState,
    Info,
    Move,
    MoveContext,
    Step,
)
from autoconj.sampling.gibbs.student_walk import WALK_STEP_SIZE, student_walk
from autoconj.sampling.transitions import metropolis

# In posterior deviations: just over a quarter of a Gaussian's orbit, which makes up for rejections.
_TRAJECTORY = 2.0
# This bounds a sweep's cost while the step size is still far too small.
_MOST_LEAPFROGS = 10


class CollapsedWalk(Move):
    """Metropolis-Hastings proposals from a fitted Student-t, at one factorisation each."""

    name = "theta"
    description = "θ given ω with f integrated out, by Student-t proposals"
    step_size = WALK_STEP_SIZE
    proposals: int

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, moments = context
        density = CollapsedDensity(posterior, state.u, state.omega)
        start = density.point(posterior.theta(state.u), state.conditioned)
        point, acceptance = student_walk(key, density.at, start, tuning, moments, self.proposals)
        u = posterior.with_theta(state.u, point.position)
        return state._replace(u=u, conditioned=point.extra), Info(acceptance, self.proposals)


class CollapsedHamiltonian(Move):
    """One Hamiltonian trajectory, with θ's covariance as the inverse mass.

    The leapfrog takes its gradients midway, so the density is needed only at the end. That density
    is exact and decides acceptance, so any approximation to the gradient leaves the chain exact.
    """

    name = "theta"
    description = "θ given ω with f integrated out, by Hamiltonian Monte Carlo"
    # The best rate on a Gaussian is 0.65. This leaves room for curvature that warm-up did not meet.
    step_size = StepSizeRule(first=0.4, acceptance=0.8)
    longest_period = 6  # it alone reaches a tail of the posterior where a sketch is poor
    gradient_cost: ClassVar[Info] = Info(cubic_ops=3)  # an inverse costs two factorisations

    def gradient(self, density: CollapsedDensity, theta: Array) -> Array:
        return density.gradient(theta)

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, moments = context
        length_key, momentum_key, accept_key = jax.random.split(key, 3)
        density = CollapsedDensity(posterior, state.u, state.omega)
        start = density.point(posterior.theta(state.u), state.conditioned)
        # A random length cannot resonate with the target.
        length = _TRAJECTORY * jax.random.uniform(length_key, minval=0.6, maxval=1.4)
        leapfrogs = jnp.clip(jnp.round(length / tuning), 1, _MOST_LEAPFROGS).astype(int)
        scale = tuning * moments.factor

        def leapfrog(_: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = phase[0] + 0.5 * scale @ phase[1]
            momentum = phase[1] + self.gradient(density, middle) @ scale
            return middle + 0.5 * scale @ momentum, momentum

        momentum = jax.random.normal(momentum_key, start.position.shape)
        end, final = jax.lax.fori_loop(0, leapfrogs, leapfrog, (start.position, momentum))
        kinetic_loss = 0.5 * (momentum @ momentum - final @ final)
        point, acceptance = metropolis(accept_key, start, density.at(end), kinetic_loss)
        u, cost = posterior.with_theta(state.u, point.position), self.gradient_cost
        info = Info(acceptance, 1 + leapfrogs * cost.cubic_ops, leapfrogs * cost.other_cost)
        return state._replace(u=u, conditioned=point.extra), info


class SketchedHamiltonian(CollapsedHamiltonian):
    """The same trajectory, under the gradient of a low-rank sketch of K at the rows `landmarks`."""

    name = "sketch"
    description = "θ given ω with f integrated out, by Hamiltonian Monte Carlo on a sketch of K"
    # Shorter steps would not make up for the sketch's own error, and longer ones are unstable.
    step_size = StepSizeRule(first=0.5, acceptance=0.75, shortest=0.33, longest=1.0)
    longest_period = Move.longest_period
    gradient_cost = Info(other_cost=0.5)  # a few float32 products with a fifth of K's columns
    landmarks: Any

    def gradient(self, density: CollapsedDensity, theta: Array) -> Array:
        return density.sketched_gradient(theta, self.landmarks)
