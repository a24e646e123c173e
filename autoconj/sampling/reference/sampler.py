"""One iteration of a classic sampler: the updates of the parameters in turn, then f."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.approximate.laplace_sites import laplace_sites
from autoconj.gp.solvers import condition_dense
from autoconj.sampling.adaptation import Clock, adapted_step
from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.problem import Anchor, Position, Problem
from autoconj.sampling.reference.schemes.base import Context, Update
from autoconj.sampling.reference.schemes.guided import Guided, guide_of
from autoconj.sampling.reference.site_rules import Adapted
from autoconj.sampling.reference.whitening import by_row

# Chains start this many natural steps apart, so that R-hat can see one that has not mixed.
_DISPERSION = 0.5
# Latent steps are in prior deviations at most, and no operator gains from a longer one.
_LONGEST_STEP = 2.0


class State(NamedTuple):
    position: Position
    anchor: Anchor
    tunings: dict[str, Any]  # by the label of each update
    step: Array  # the latent operator's step size
    prepared: Any  # and its matrices


@jax.jit
def first_anchor(problem: Problem) -> Anchor:
    """Laplace's approximation at the starting values; the prior for several latent functions."""
    model, u = problem.free.model, jnp.zeros(problem.free.size)
    mean, covariance = model.mean(problem.X), model.covariance(problem.X)
    if model.likelihood.latents > 1:
        return Anchor(u, mean, by_row(jnp.diagonal(covariance), jnp.ones_like(mean)))
    sites, _, _ = laplace_sites(model.likelihood, problem.obs, covariance, mean, tolerance=1e-3)
    posterior = condition_dense(covariance, mean, sites)
    return Anchor(u, posterior.mean, posterior.variances())


@jax.jit
def _first_position(key: Array, problem: Problem, anchor: Anchor) -> Position:
    noise = jax.random.normal(key, (problem.free.size + anchor.mean.size,))
    u, z = jnp.split(noise, [problem.free.size])
    at = Adapted().guided(problem, _DISPERSION * u, anchor.mean, anchor)
    whitening, readings, _ = guide_of(at)
    return at._replace(f=at.latents(whitening.coloured(at.factor, z.reshape(at.f.shape), readings)))


class ReferenceSampler(eqx.Module):
    """Any sequence of parameter updates with any operator on f, for the chain driver."""

    problem: Problem
    anchor: Anchor  # from `first_anchor`
    updates: tuple[Update, ...]
    latent: LatentOperator

    def init(self, key: Array) -> State:
        position = _first_position(key, self.problem, self.anchor)
        if not any(isinstance(update, Guided) for update in self.updates):
            position = position._replace(guide=None)
        tunings = {update.label: update.initial(self.problem, position) for update in self.updates}
        # The first step prepares the matrices; here only their shapes are needed.
        target = LatentTarget(self.problem, position, self.anchor)
        shapes, _ = jax.eval_shape(self.latent.prepare, target)
        prepared = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return State(position, self.anchor, tunings, jnp.asarray(0.3), prepared)

    @jax.jit
    def moved_to(self, state: State, u: Array, f: Array) -> State:
        position = Adapted().guided(self.problem, u, f, self.anchor)
        guide = None if state.position.guide is None else position.guide
        return state._replace(position=position._replace(guide=guide))

    def step(self, key: Array, state: State, clock: Clock) -> tuple[State, dict[str, Array]]:
        position, anchor, tunings = state.position, state.anchor, {}
        latent_key, *keys = jax.random.split(key, len(self.updates) + 1)
        info = {"cubic_ops": jnp.zeros(())}
        context = Context(self.problem, anchor, clock)
        for update, update_key in zip(self.updates, keys, strict=True):
            tuning = state.tunings[update.label]
            position, tuning, acceptance, cost = update.apply(update_key, context, position, tuning)
            tunings[update.label] = tuning
            info[f"accept_{update.label}"] = acceptance
            info["cubic_ops"] += cost

        target = LatentTarget(self.problem, position, anchor)
        stale = anchor.is_new(clock) | jnp.any(position.u != state.position.u)
        prepared, preparing = jax.lax.cond(
            stale, lambda: self.latent.prepare(target), lambda: (state.prepared, 0)
        )
        f, acceptance, moving = self.latent.move(latent_key, target, prepared, state.step)
        info["accept_latent"] = acceptance
        info["cubic_ops"] += preparing + moving

        step, position = state.step, position._replace(f=f)
        if self.latent.target_acceptance is not None:
            step = adapted_step(step, acceptance, self.latent.target_acceptance, clock)
        step = jnp.minimum(step, _LONGEST_STEP)
        return State(position, anchor.adapted(position, clock), tunings, step, prepared), info

    def record(self, state: State) -> tuple[Array, Array]:
        return state.position.u, state.position.f
