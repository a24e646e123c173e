"""Simplified manifold MALA on the parameters (Girolami and Calderhead, 2011)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.gp.linalg import cholesky, half_log_determinant, solve_factored
from autoconj.sampling.adaptation import Clock, adapted_step
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator, Moved
from autoconj.sampling.transitions import Point, metropolis

_TARGET_ACCEPTANCE = 0.57  # the best rate for Langevin proposals (Roberts and Rosenthal, 1998)


class Smmala(HyperOperator):
    """A Langevin proposal shaped by the scheme's metric at the current point."""

    def initial(self, position: Array) -> Array:
        return jnp.asarray(0.5)

    def move(self, key: Array, conditional: Conditional, tuning: Array, clock: Clock) -> Moved:
        noise_key, accept_key = jax.random.split(key)
        step, position = tuning, conditional.current.position
        noise = jax.random.normal(noise_key, position.shape)

        def visit(position: Array, _: None) -> tuple[Array, tuple[Point, Array, Array]]:
            point = conditional.with_gradient(position)
            factor = cholesky(conditional.metric(point))
            drifted = position + step**2 / 2 * solve_factored(factor, jnp.asarray(point.gradient))
            proposed = drifted + step * solve_triangular(factor, noise, lower=True, trans="T")
            return proposed, (point, factor, drifted)

        # The current point and then its proposal, in a loop so that they compile once.
        _, (points, factors, drifted) = jax.lax.scan(visit, position, length=2)
        current, proposal = (jax.tree.map(lambda x, i=i: x[i], points) for i in range(2))
        back = (position - drifted[1]) @ factors[1] / step
        correction = 0.5 * (noise @ noise - back @ back)
        correction += half_log_determinant(factors[1]) - half_log_determinant(factors[0])
        point, acceptance = metropolis(accept_key, current, proposal, correction)
        cost = (
            conditional.cubic_ops(current)
            + conditional.cubic_ops(proposal)
            + 2 * conditional.metric_ops
        )
        step = adapted_step(step, acceptance, _TARGET_ACCEPTANCE, clock)
        return Moved(point, step, acceptance, cost)
