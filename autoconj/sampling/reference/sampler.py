"""One iteration of a classic sampler: the updates of the parameters in turn, then f."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.approximate.laplace_sites import laplace_sites
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.censoring import as_exact
from autoconj.sampling.adaptation import Clock, adapted_step
from autoconj.sampling.chains import START_DISPERSION
from autoconj.sampling.in_turn import BlockStep
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.position import ExpansionPoint, Position
from autoconj.sampling.reference.schemes.base import Context, Update
from autoconj.sampling.reference.schemes.guided import Guided, guide_of
from autoconj.sampling.reference.site_rules import Adapted
from autoconj.sampling.reference.whitening import by_row

# Latent steps are in prior deviations at most, and no operator gains from a longer one.
_FIRST_STEP, _LONGEST_STEP = 0.3, 2.0


class ReferenceTuning(NamedTuple):
    expansion: ExpansionPoint
    updates: dict[str, Any]  # by the label of each update
    step: Array  # the latent operator's step size


class ReferenceState(NamedTuple):
    position: Position
    tuning: ReferenceTuning
    prepared: Any  # the latent operator's matrices


@jax.jit
def first_expansion(posterior: Posterior) -> ExpansionPoint:
    """Laplace's approximation at the starting values; the prior for the softmax's classes."""
    likelihood, u = posterior.likelihood(), jnp.zeros(posterior.free.size)
    mean, covariance = posterior.model.mean(posterior.X), posterior.model.covariance(posterior.X)
    if likelihood.has_several_latents:
        return ExpansionPoint(u, mean, by_row(jnp.diagonal(covariance), jnp.ones_like(mean)))
    # Censored rows take their stand-ins, which compile far faster. Warm-up then moves on from them.
    sites, _, _ = laplace_sites(
        likelihood, as_exact(posterior.obs), covariance, mean, tolerance=1e-3
    )
    conditioned = condition_dense(covariance, mean, sites)
    return ExpansionPoint(u, conditioned.mean, conditioned.variances())


class ReferenceSampler(eqx.Module):
    """Any sequence of parameter updates with any operator on f: a `Sampler`, and a `Block`."""

    posterior: Posterior
    expansion: ExpansionPoint  # from `first_expansion`
    updates: tuple[Update, ...]
    latent: LatentOperator | None  # None where another block moves f

    def init(self, key: Array) -> ReferenceState:
        u_key, f_key = jax.random.split(key)
        u = START_DISPERSION * jax.random.normal(u_key, (self.posterior.free.size,))
        return self._first_state(self._drawn_from_guide(f_key, u))

    def init_at(self, u: Array, f: Array) -> ReferenceState:
        return self._first_state(Adapted().guided(self.posterior, u, f, self.expansion))

    def initial_f(self, key: Array, u: Array) -> Array:
        return self._drawn_from_guide(key, u).f

    def initial_tuning(self, u: Array) -> ReferenceTuning:
        updates = {update.label: update.initial(self.posterior, u) for update in self.updates}
        return ReferenceTuning(self.expansion, updates, jnp.asarray(_FIRST_STEP))

    def step(
        self, key: Array, state: ReferenceState, clock: Clock
    ) -> tuple[ReferenceState, dict[str, Array]]:
        return self._step(key, state, clock, is_fresh=False)

    def step_from(
        self, key: Array, u: Array, f: Array, tuning: ReferenceTuning, clock: Clock
    ) -> BlockStep:
        if self._guided is None:
            position = Position.at(self.posterior, u, f)[0]
        else:
            position = self._guided.rule.guided(self.posterior, u, f, tuning.expansion)
        state, stats = self._step(key, ReferenceState(position, tuning, None), clock, is_fresh=True)
        stats["cubic_ops"] += position.cubic_ops
        return *self.record(state), state.tuning, stats

    def record(self, state: ReferenceState) -> tuple[Array, Array]:
        return state.position.u, state.position.f

    def describe(self) -> tuple[str, ...]:
        """In words that fit the scheme and the operator that `gibbs` borrows."""
        parameters = "parameters given f whitened by an approximation to its posterior"
        latent = "f by Hamiltonian Monte Carlo on the likelihood itself"
        return (parameters,) * len(self.updates) + (latent,) * (self.latent is not None)

    @property
    def _guided(self) -> Guided | None:
        return next((update for update in self.updates if isinstance(update, Guided)), None)

    def _drawn_from_guide(self, key: Array, u: Array) -> Position:
        at = Adapted().guided(self.posterior, u, self.expansion.mean, self.expansion)
        (whitening, readings, _), z = guide_of(at), jax.random.normal(key, at.f.shape)
        return at._replace(f=at.latents(whitening.unwhitened(at.factor, z, readings)))

    def _first_state(self, position: Position) -> ReferenceState:
        assert self.latent is not None, "a sampler on its own must move f"
        if self._guided is None:
            position = position._replace(guide=None)
        # The first step prepares the matrices; here only their shapes are needed.
        target = LatentTarget(self.posterior, position, self.expansion)
        shapes, _ = jax.eval_shape(self.latent.prepare, target)
        prepared = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return ReferenceState(position, self.initial_tuning(position.u), prepared)

    def _step(
        self, key: Array, state: ReferenceState, clock: Clock, is_fresh: bool
    ) -> tuple[ReferenceState, dict[str, Array]]:
        """A fresh state has a position that was just factorised, and nothing prepared."""
        position, (expansion, tunings, step), prepared = state
        latent_key, *keys = jax.random.split(key, len(self.updates) + 1)
        tunings, info = dict(tunings), {"cubic_ops": jnp.zeros(())}
        context = Context(self.posterior, expansion, clock)
        for update, update_key in zip(self.updates, keys, strict=True):
            apply = update.update if is_fresh and isinstance(update, Guided) else update.apply
            position, tunings[update.label], info[f"accept_{update.label}"], cost = apply(
                update_key, context, position, tunings[update.label]
            )
            info["cubic_ops"] += cost

        if (operator := self.latent) is not None:
            target = LatentTarget(self.posterior, position, expansion)
            if is_fresh:
                prepared, preparing = operator.prepare(target)
            else:
                stale = expansion.is_new(clock) | jnp.any(position.u != state.position.u)
                prepared, preparing = jax.lax.cond(
                    stale, lambda: operator.prepare(target), lambda: (state.prepared, 0)
                )
            f, info["accept_latent"], moving = operator.move(latent_key, target, prepared, step)
            info["cubic_ops"] += preparing + moving
            position = position._replace(f=f)
            if operator.target_acceptance is not None:
                step = adapted_step(step, info["accept_latent"], operator.target_acceptance, clock)
                step = jnp.minimum(step, _LONGEST_STEP)
        tuning = ReferenceTuning(expansion.adapted(position, clock), tunings, step)
        return ReferenceState(position, tuning, prepared), info
