"""The exact draws that augmentation makes possible: ω given f, and f given ω."""

import jax
from jax import Array

from autoconj.gp.solvers import condition_dense
from autoconj.sampling.gibbs.move import (
    ChainState,
    Info,
    Move,
    MoveContext,
    Step,
)


class DrawOmega(Move):
    """Draws ω given f. Each ω is a Gaussian site, so the solver then gives p(f | u, ω, y)."""

    name = "omega"
    description = "ω given f, exactly"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior = context.posterior
        u, obs, likelihood = state.u, posterior.obs, posterior.likelihood(state.u)
        omega = likelihood.sample_omega(key, obs, likelihood.squared_tilt(obs, state.f))
        sites = likelihood.sites(obs, omega)
        conditioned = condition_dense(posterior.covariance(u), posterior.mean(u), sites)
        return ChainState(u, state.f, omega, conditioned), Info(cubic_ops=1)


class DrawLatents(Move):
    """Draws f from p(f | u, ω, y). It must follow any move that integrates f out."""

    name = "latents"
    description = "f given ω, exactly"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior = context.posterior
        prior, cubic_ops = posterior.prior(state.u, state.conditioned.covariance)
        f = state.conditioned.draw(key, prior.root)
        return ChainState(state.u, f, prior=prior), Info(cubic_ops=cubic_ops)


class DrawOmegaAndLatents(Move):
    """Both draws as one move, so that a sweep can leave out the pair."""

    name = "conjugate"
    description = "ω given f and then f given ω, exactly"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        omega_key, latents_key = jax.random.split(key)
        state, info = DrawOmega().step(omega_key, state, context)
        state, _ = DrawLatents().step(latents_key, state, context)
        return ChainState(state.u, state.f), info._replace(acceptance=1.0)


class DrawClasses(Move):
    """Draws ω and then f for each class in turn: given the other classes, it is conjugate."""

    name = "latent"
    description = "for each class in turn, ω and then f, exactly"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior = context.posterior
        prior, cubic_ops = posterior.prior(state.u, posterior.covariance(state.u))
        likelihood, classes = posterior.likelihood(state.u), state.f.shape[1]
        keys = jax.random.split(key, (classes, 2))

        def draw_class(k: Array, f: Array) -> Array:
            sites = likelihood.class_sites(keys[k, 0], posterior.obs, f, k)
            conditioned = condition_dense(prior.covariance, prior.mean[:, k], sites)
            return f.at[:, k].set(conditioned.draw(keys[k, 1], prior.root))

        f = jax.lax.fori_loop(0, classes, draw_class, state.f)
        return ChainState(state.u, f, prior=prior), Info(1.0, cubic_ops + classes)
