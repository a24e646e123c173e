"""The exact draws that augmentation makes possible: ω given f, and f given ω."""

import jax
from jax import Array

from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.observations import WEIGHT
from autoconj.sampling.gibbs.augmented_rows import AugmentedRows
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
        u, likelihood = state.u, posterior.likelihood(state.u)
        augmented = AugmentedRows.drawn(key, likelihood, posterior.obs, state.f, posterior.sources)
        sites = augmented.sites(likelihood, len(state.f))
        covariance = posterior.covariance(u) if state.prior is None else state.prior.covariance
        conditioned = condition_dense(covariance, posterior.mean(u), sites)
        return state._replace(augmented=augmented, conditioned=conditioned), Info(cubic_ops=1)


class DrawUnseenAndOmega(DrawOmega):
    """The same move, as `summary` names it for censored data."""

    description = "each censored y and then ω given f, exactly"


class DrawLatents(Move):
    """Draws f from p(f | u, ω, y). It must follow any move that integrates f out."""

    name = "latents"
    description = "f given ω, exactly"

    def step(self, key: Array, state: ChainState, context: MoveContext) -> Step:
        posterior = context.posterior
        prior, cubic_ops = state.prior, 0
        if prior is None:
            prior, cubic_ops = posterior.prior(state.u, state.conditioned.covariance)
        f = state.conditioned.draw(key, prior.root)
        return ChainState(state.u, f, prior=prior), Info(cubic_ops=cubic_ops)


def redrawn(key: Array, state: ChainState, context: MoveContext) -> ChainState:
    """`state` with a new f, by way of ω. Given `state.prior`, it takes one factorisation."""
    omega_key, latents_key = jax.random.split(key)
    with_omega, _ = DrawOmega().step(omega_key, state, context)
    return state._replace(f=DrawLatents().step(latents_key, with_omega, context)[0].f)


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
            sites = likelihood.class_sites(
                keys[k, 0], posterior.obs, f, k, posterior.obs.get(WEIGHT)
            )
            conditioned = condition_dense(prior.covariance, prior.mean[:, k], sites)
            return f.at[:, k].set(conditioned.draw(keys[k, 1], prior.root))

        f = jax.lax.fori_loop(0, classes, draw_class, state.f)
        return ChainState(state.u, f, prior=prior), Info(1.0, cubic_ops + classes)
