"""A move of the parameters that holds whitened f, with ω integrated out. f moves with them."""

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import solve_lower
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.gibbs.move import ChainState, Info, Move, MoveContext, Step
from autoconj.sampling.gibbs.student_walk import WALK_STEP_SIZE, student_walk
from autoconj.sampling.transitions import Point


class WhitenedWalk(Move):
    """Student-t proposals for θ given L⁻¹(f − mean), where L·Lᵀ = K.

    With very few positives, ω says far more about a lengthscale than the labels do, and moves given
    ω are short. This move is at its best just there.
    """

    name = "whitened"
    description = "θ given f whitened by its prior, by Student-t proposals"
    step_size = WALK_STEP_SIZE
    proposals: int

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, moments = context
        white = solve_lower(state.prior.root, state.f - state.prior.mean)

        def point_at(u: Array, f: Array) -> Point:
            log_density = posterior.log_likelihood(u, f) + posterior.free.log_prior(u)
            return Point(posterior.theta(u), log_density, f)

        def target(theta: Array) -> Point:
            u = posterior.with_theta(state.u, theta)
            prior, _ = posterior.prior(u, posterior.covariance(u))
            return point_at(u, prior.mean + prior.root @ white)

        start = point_at(state.u, state.f)
        point, acceptance = student_walk(key, target, start, tuning, moments, self.proposals)
        u = posterior.with_theta(state.u, point.position)
        return ChainState(u, point.extra), Info(acceptance, self.proposals)


class OccasionalWhitenedWalk(WhitenedWalk):
    """The same, in a share of sweeps that equals the share of θ's variance that a step renews.

    Beside Hamiltonian moves of θ, only long steps of this walk are worth their factorisation.
    """

    description = f"in some sweeps, {WhitenedWalk.description}"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        turn_key, walk_key = jax.random.split(key)
        runs = (jax.random.uniform(turn_key) < jnp.sin(context.tuning) ** 2).astype(int)

        def walk(_: Array, now: tuple[Array, ...]) -> tuple[Array, Array, Array]:
            start = ChainState(now[0], now[1], prior=state.prior)
            moved, info = WhitenedWalk.step(self, walk_key, start, context)
            return moved.u, moved.f, info.acceptance

        # A loop of one turn or none, because a branch would copy the matrices. The turn must start
        # from the loop's own state, or XLA takes its work out of the loop and always does it.
        u, f, acceptance = jax.lax.fori_loop(0, runs, walk, (state.u, state.f, 0.0))
        return ChainState(u, f), Info(acceptance, runs * self.proposals)

    def tuned(self, tuning: Array, info: Info, clock: Clock) -> Array:
        return jnp.where(info.cubic_ops > 0, super().tuned(tuning, info, clock), tuning)
