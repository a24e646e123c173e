"""One iteration of a classic sampler: the updates of the parameters in turn, then f."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.approximate.laplace_sites import laplace_sites
from autoconj.gp.solvers import condition_dense
from autoconj.sampling.adaptation import Clock, adapted_step
from autoconj.sampling.chains import START_DISPERSION
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.position import ExpansionPoint, Position
from autoconj.sampling.reference.schemes.base import Context, Update
from autoconj.sampling.reference.schemes.guided import Guided, guide_of
from autoconj.sampling.reference.site_rules import Adapted
from autoconj.sampling.reference.whitening import by_row

# Latent steps are in prior deviations at most, and no operator gains from a longer one.
_FIRST_STEP, _LONGEST_STEP = 0.3, 2.0


class ReferenceState(NamedTuple):
    position: Position
    expansion: ExpansionPoint
    tunings: dict[str, Any]  # by the label of each update
    step: Array  # the latent operator's step size
    prepared: Any  # and its matrices


@jax.jit
def first_expansion(posterior: Posterior) -> ExpansionPoint:
    """Laplace's approximation at the starting values; the prior for several latent functions."""
    model, u = posterior.free.model, jnp.zeros(posterior.free.size)
    mean, covariance = model.mean(posterior.X), model.covariance(posterior.X)
    if model.likelihood.latents > 1:
        return ExpansionPoint(u, mean, by_row(jnp.diagonal(covariance), jnp.ones_like(mean)))
    sites, _, _ = laplace_sites(model.likelihood, posterior.obs, covariance, mean, tolerance=1e-3)
    posterior = condition_dense(covariance, mean, sites)
    return ExpansionPoint(u, posterior.mean, posterior.variances())


def _first_position(key: Array, posterior: Posterior, expansion: ExpansionPoint) -> Position:
    noise = jax.random.normal(key, (posterior.free.size + expansion.mean.size,))
    u, z = jnp.split(noise, [posterior.free.size])
    at = Adapted().guided(posterior, START_DISPERSION * u, expansion.mean, expansion)
    whitening, readings, _ = guide_of(at)
    return at._replace(
        f=at.latents(whitening.unwhitened(at.factor, z.reshape(at.f.shape), readings))
    )


class ReferenceSampler(eqx.Module):
    """Any sequence of parameter updates with any operator on f, for the chain driver."""

    posterior: Posterior
    expansion: ExpansionPoint  # from `first_expansion`
    updates: tuple[Update, ...]
    latent: LatentOperator

    def init(self, key: Array) -> ReferenceState:
        return self._first_state(_first_position(key, self.posterior, self.expansion))

    def init_at(self, u: Array, f: Array) -> ReferenceState:
        return self._first_state(Adapted().guided(self.posterior, u, f, self.expansion))

    def describe(self, states: list[ReferenceState]) -> tuple[str, ...]:
        return ()  # the caller chose them

    def _first_state(self, position: Position) -> ReferenceState:
        if not any(isinstance(update, Guided) for update in self.updates):
            position = position._replace(guide=None)
        tunings = {
            update.label: update.initial(self.posterior, position.u) for update in self.updates
        }
        # The first step prepares the matrices; here only their shapes are needed.
        target = LatentTarget(self.posterior, position, self.expansion)
        shapes, _ = jax.eval_shape(self.latent.prepare, target)
        prepared = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return ReferenceState(position, self.expansion, tunings, jnp.asarray(_FIRST_STEP), prepared)

    def step(
        self, key: Array, state: ReferenceState, clock: Clock
    ) -> tuple[ReferenceState, dict[str, Array]]:
        position, expansion, tunings = state.position, state.expansion, {}
        latent_key, *keys = jax.random.split(key, len(self.updates) + 1)
        info = {"cubic_ops": jnp.zeros(())}
        context = Context(self.posterior, expansion, clock)
        for update, update_key in zip(self.updates, keys, strict=True):
            tuning = state.tunings[update.label]
            position, tuning, acceptance, cost = update.apply(update_key, context, position, tuning)
            tunings[update.label] = tuning
            info[f"accept_{update.label}"] = acceptance
            info["cubic_ops"] += cost

        target = LatentTarget(self.posterior, position, expansion)
        stale = expansion.is_new(clock) | jnp.any(position.u != state.position.u)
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
        return ReferenceState(
            position, expansion.adapted(position, clock), tunings, step, prepared
        ), info

    def record(self, state: ReferenceState) -> tuple[Array, Array]:
        return state.position.u, state.position.f
