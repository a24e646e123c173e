"""Hamiltonian Monte Carlo on the parameters, with Horowitz's persistent momentum (Neal, 1997)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import inverse_factor
from autoconj.sampling.adaptation import Clock, GradientCovariance, adapted_step
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator, Moved
from autoconj.sampling.reference.trajectory import TARGET_ACCEPTANCE, random_trajectory
from autoconj.sampling.transitions import leapfrog, metropolis


class HamiltonianState(NamedTuple):
    step: Array
    mass: GradientCovariance
    momentum: Array


class Hamiltonian(HyperOperator):
    """`persistence` is the share of the momentum that is kept from one iteration to the next."""

    leapfrog_steps: int
    persistence: float

    def initial(self, position: Array) -> HamiltonianState:
        zeros = jnp.zeros_like(position)
        return HamiltonianState(jnp.array(0.3), GradientCovariance.initial(len(position)), zeros)

    def move(
        self, key: Array, conditional: Conditional, tuning: HamiltonianState, clock: Clock
    ) -> Moved:
        _, mass, momentum = tuning
        momentum_key, length_key, accept_key = jax.random.split(key, 3)
        fresh = jax.random.normal(momentum_key, momentum.shape)
        momentum = self.persistence * momentum + jnp.sqrt(1 - self.persistence**2) * fresh
        step, count = random_trajectory(length_key, tuning.step, self.leapfrog_steps)

        start = conditional.with_gradient(conditional.current.position)
        scale = step * inverse_factor(mass.factor).T
        end, final = leapfrog(conditional.with_gradient, start, momentum, scale, count)
        # A rejection must reverse a momentum that persists.
        point, acceptance = metropolis(
            accept_key,
            start._replace(extra=(start.extra, -momentum)),
            end._replace(extra=(end.extra, final)),
            0.5 * (momentum @ momentum - final @ final),
        )
        extra, momentum = point.extra

        # Reversals undo what persistence gains, so they must be rarer.
        target = TARGET_ACCEPTANCE + 0.15 * self.persistence
        step = adapted_step(tuning.step, acceptance, target, clock)
        tuning = HamiltonianState(step, mass.updated(jnp.asarray(point.gradient), clock), momentum)
        cost = (count + 1) * conditional.cubic_ops(start)
        return Moved(point._replace(extra=extra), tuning, acceptance, cost)
