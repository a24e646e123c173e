"""A move of the parameters that holds whitened f, with ω integrated out. f moves with them."""

from jax import Array

from autoconj.gp.linalg import solve_lower
from autoconj.sampling.gibbs.move import (
    ChainState,
    Gaussian,
    Info,
    Move,
    MoveContext,
    Step,
)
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

        def point_at(u: Array, f: Array, prior: Gaussian) -> Point:
            log_density = posterior.log_likelihood(u, f) + posterior.free.log_prior(u)
            return Point(posterior.theta(u), log_density, ChainState(u, f, prior=prior))

        def target(theta: Array) -> Point:
            u = posterior.with_theta(state.u, theta)
            prior, _ = posterior.prior(u, posterior.covariance(u))
            return point_at(u, prior.mean + prior.root @ white, prior)

        start = point_at(state.u, state.f, state.prior)
        point, acceptance = student_walk(key, target, start, tuning, moments, self.proposals)
        return point.extra, Info(acceptance, self.proposals)
