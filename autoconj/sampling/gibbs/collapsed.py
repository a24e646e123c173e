"""Moves of θ given ω, with f integrated out exactly. Each keeps `state.conditioned` up to date."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import solve_lower
from autoconj.sampling.adaptation import Clock, GradientCovariance, RunningCovariance, StepSizeRule
from autoconj.sampling.gibbs.collapsed_density import CollapsedDensity
from autoconj.sampling.gibbs.move import (
    AugmentedPosterior,
    ChainState,
    Info,
    Move,
    MoveContext,
    Step,
)
from autoconj.sampling.gibbs.probes import random_probes
from autoconj.sampling.gibbs.student_walk import WALK_STEP_SIZE, student_walk
from autoconj.sampling.transitions import metropolis, rotated

# In radians: a quarter of a Gaussian's orbit.
_TRAJECTORY = 1.6
# Half of the momentum's variance is renewed. With less, the tails would mix more slowly.
_PERSISTENCE = 0.7
# This bounds a sweep's cost while the step size is still far too small.
_MOST_GRADIENTS = 10
# A rejection also reverses the momentum, so the best rate is above the usual 0.65.
_STEP_SIZE = StepSizeRule(first=0.5, acceptance=0.85, longest=1.3)


class CollapsedWalk(Move):
    """Metropolis-Hastings proposals from a fitted Student-t, at one factorisation each."""

    name = "theta"
    description = "θ given ω with f integrated out, by Student-t proposals"
    step_size = WALK_STEP_SIZE
    proposals: int

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, moments = context
        density = CollapsedDensity(posterior, state.u, state.augmented)
        start = density.point(posterior.theta(state.u), state.conditioned)
        point, acceptance = student_walk(key, density.at, start, tuning, moments, self.proposals)
        u = posterior.with_theta(state.u, point.position)
        return state._replace(u=u, conditioned=point.extra), Info(acceptance, self.proposals)


class HamiltonianTuning(NamedTuple):
    angle: Array  # between gradients
    curvature: GradientCovariance
    momentum: Array  # as the last trajectory left it; zeros before the first


class CollapsedHamiltonian(Move):
    """One trajectory of split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014).

    The target is a Gaussian, learned in warm-up, times a remainder. The Gaussian's orbits are
    followed exactly, and the costly gradient only corrects for the remainder. That takes three
    gradients where the leapfrog takes five. The exact density at the end decides acceptance.
    Each gradient has its own random probes, which are as likely in reverse order, so the move stays
    reversible.

    Part of the momentum persists from sweep to sweep (Horowitz, 1991). Each ω holds θ to a part of
    its posterior, and so θ crosses the whole in runs, and not by a random walk.
    """

    name = "theta"
    description = "θ given ω with f integrated out, by Hamiltonian Monte Carlo"
    probe_pattern: Any

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, (angle, curvature, previous), moments = context
        length_key, momentum_key, probe_key, accept_key = jax.random.split(key, 4)
        density = CollapsedDensity(posterior, state.u, state.augmented)
        start = density.point(posterior.theta(state.u), state.conditioned)
        # A random length cannot resonate with the target, and the shorter of the random steps
        # free a chain from a steep tail in which the usual step is always rejected.
        length, angle = jnp.stack([_TRAJECTORY, angle]) * jax.random.uniform(
            length_key, (2,), minval=0.6, maxval=1.4
        )
        gradients = jnp.clip(jnp.round(length / angle), 1, _MOST_GRADIENTS).astype(int)

        # θ = mean + scale·z, where z is standard normal under the Gaussian.
        scale, z = _standardised(start.position, moments, curvature)

        def advance(index: Array, carry: tuple) -> tuple:
            z, momentum = rotated(carry[0], carry[1], angle / 2)
            probes = random_probes(jax.random.fold_in(probe_key, index), self.probe_pattern)
            gradient = density.gradient(probes, moments.mean + scale @ z)
            momentum += angle * (gradient @ scale + z)
            return *rotated(z, momentum, angle / 2), jnp.where(index == 0, gradient, carry[2])

        kept = _PERSISTENCE * previous.any()
        momentum = kept * previous + jnp.sqrt(1 - kept**2) * jax.random.normal(
            momentum_key, z.shape
        )
        z, final, first_gradient = jax.lax.fori_loop(0, gradients, advance, (z, momentum, 0 * z))
        kinetic_loss = 0.5 * (momentum @ momentum - final @ final)
        end = density.at(moments.mean + scale @ z)
        # A rejection must reverse the momentum, or keeping part of it would bias θ.
        start = start._replace(extra=(start.extra, -momentum))
        end = end._replace(extra=(end.extra, final))
        point, acceptance = metropolis(accept_key, start, end, kinetic_loss)
        u, (conditioned, momentum) = posterior.with_theta(state.u, point.position), point.extra
        info = Info(acceptance, 1 + gradients, (first_gradient, momentum))
        return state._replace(u=u, conditioned=conditioned), info

    def initial_tuning(self, posterior: AugmentedPosterior, u: Array) -> HamiltonianTuning:
        size = len(posterior.theta_indices)
        curvature = GradientCovariance.initial(size)
        return HamiltonianTuning(jnp.asarray(_STEP_SIZE.first), curvature, jnp.zeros(size))

    def carried(self, tuning: HamiltonianTuning, info: Info) -> HamiltonianTuning:
        return tuning._replace(momentum=info.tuning_data[1])

    def tuned(self, tuning: HamiltonianTuning, info: Info, clock: Clock) -> HamiltonianTuning:
        angle = _STEP_SIZE.adapted(tuning.angle, info.acceptance, clock)
        curvature = tuning.curvature.updated(info.tuning_data[0], clock)
        return tuning._replace(angle=angle, curvature=curvature)


def _standardised(
    theta: Array, moments: RunningCovariance, curvature: GradientCovariance
) -> tuple[Array, Array]:
    """A root of the Gaussian's covariance, and θ in the coordinates that it gives.

    The covariance is the geometric mean of the draws' covariance and the inverse curvature. A log
    lengthscale often has a steep wall beside a wide plateau: the first alone would need short steps
    at the wall, and the second would cross the plateau slowly.
    """
    _, ratios, axes = jnp.linalg.svd(curvature.factor.T @ moments.factor)
    z = jnp.sqrt(ratios) * (axes @ solve_lower(moments.factor, theta - moments.mean))
    # Turning back by `axes` undoes their arbitrary signs and order, which would scramble momentum.
    return moments.factor @ axes.T / jnp.sqrt(ratios) @ axes, z @ axes
