"""Moves of the parameters that hold whitened f, with ω integrated out. f moves with them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import solve_lower
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.gibbs.move import (
    AugmentedPosterior,
    ChainState,
    Gaussian,
    Info,
    Move,
    MoveContext,
    Step,
)
from autoconj.sampling.gibbs.student_walk import WALK_STEP_SIZE, student_walk
from autoconj.sampling.reference.position import ExpansionPoint
from autoconj.sampling.reference.schemes.base import Context
from autoconj.sampling.reference.schemes.guided import Guided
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


class SchemeTuning(NamedTuple):
    expansion: ExpansionPoint
    operator: Any
    clock: Clock  # that of the next sweep; it stops at the end of warm-up


class ReferenceScheme(Move):
    """All parameters by one of `mcmc`'s schemes, for a model whose f cannot be integrated out."""

    name = "hyper"
    description = "parameters given f whitened by an approximation to its posterior"
    scheme: Guided
    first_expansion: ExpansionPoint

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior, tuning, _ = context
        position = self.scheme.rule.guided(posterior, state.u, state.f, tuning.expansion)
        given = Context(posterior, tuning.expansion, tuning.clock)
        moved = self.scheme.update(key, given, position, tuning.operator)
        info = Info(moved.acceptance, position.cubic_ops + moved.cubic_ops, tuning_data=moved)
        return ChainState(moved.position.u, moved.position.f), info

    def initial_tuning(self, posterior: AugmentedPosterior, u: Array) -> Any:
        operator = self.scheme.initial(posterior, u)
        return SchemeTuning(self.first_expansion, operator, Clock(*jnp.zeros(2, int)))

    def tuned(self, tuning: SchemeTuning, info: Info, clock: Clock) -> SchemeTuning:
        expansion = tuning.expansion.adapted(info.tuning_data.position, clock)
        return SchemeTuning(
            expansion, info.tuning_data.tuning, Clock(clock.iteration + 1, clock.warmup)
        )
