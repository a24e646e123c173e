"""The second half of a step: a natural gradient for q, and Adam for the hyperparameters.

When the kernel or the inducing points move, the whitened values come to mean something else, and a
q that was left as it stood would describe another function. So q is carried over to the new prior,
and the gradient allows for the change in its mean. This rids the gradient of the noise that q can
absorb.
"""

from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import Array

from autoconj.approximate.svi.state import Hyperparameters, StepSizes, SviConfig, SviState
from autoconj.approximate.svi.sums import RowSums, add
from autoconj.gp.latents import Latent
from autoconj.gp.solvers import (
    NaturalParameters,
    PriorChange,
    carry_over,
    condition_whitened,
    inducing_covariances,
    stack_latents,
)

# A fit takes a few hundred steps, so the second moment must forget within about 100.
_adam = partial(optax.scale_by_adam, b1=0.9, b2=0.99)
# Adam's `eps`, below which it does not chase a gradient at full length. For a parameter it is in
# nats: a fainter one would magnify rounding. For an inducing point it is in nats a row: points that
# hardly matter would wander, and a kernel that adapts to their wandering grows too smooth.
_EPS_FOR_PARAMETERS, _EPS_FOR_POINTS = 0.2, 1.2e-4
# Enough for the order of magnitude of the rounding error, which is all that is used.
_PROBED_POINTS = 16


def update(config: SviConfig, state: SviState, sums: RowSums, sizes: StepSizes) -> SviState:
    """Take a step, from the sums that `state` gave."""
    q = state.posterior
    natural = optax.incremental_update(q.target(sums.sites), q.natural, sizes.natural_rate)

    def learn() -> tuple[SviState, Array, NaturalParameters]:
        moved = _adam_step(config, state, _elbo_gradient(config, state, sums), sizes.adam_rate)
        change = _prior_change(config, state.hyperparameters, moved.hyperparameters)
        whitener, carried = carry_over(
            q.projection.whitener, natural, change, config.inducing_count
        )
        rounding = _rounding_variance(config, moved.hyperparameters, change.covariance, whitener)
        moved = moved._replace(rounding_loss=jnp.sum(rounding * sums.total_precision) / config.rows)
        return moved, whitener, carried

    held = state, q.projection.whitener, natural
    new, whitener, carried = jax.lax.cond(sizes.learning, learn, lambda: held)
    return new._replace(posterior=condition_whitened(whitener, carried))


def _elbo_gradient(config: SviConfig, state: SviState, sums: RowSums) -> Hyperparameters:
    """The rows' own part, plus the part that acts through the prior at the inducing points."""
    here = state.hyperparameters
    _, pull_back = jax.vjp(partial(_prior_change, config, here), here)
    by_prior = state.posterior.prior_gradient(sums.sites, sums.through_whitener)
    return add(sums.gradient, *pull_back(by_prior))


def _adam_step(
    config: SviConfig, state: SviState, gradient: Hyperparameters, rate: Array
) -> SviState:
    """Move u and the inducing points, each in its own units. At rate 0 Adam learns nothing."""
    free, inducing = config.free, state.hyperparameters.inducing
    _, pull_back = jax.vjp(lambda u: (free.values(u), free.penalty(u)), state.u)
    (by_u,) = pull_back((gradient.values, jnp.ones(())))
    flat = jnp.concatenate([by_u, (config.inducing_units * gradient.inducing).ravel()])
    clipped = jnp.clip(flat, -config.largest_gradient, config.largest_gradient)
    is_point = jnp.arange(flat.size) >= free.size
    each_column = _EPS_FOR_POINTS * config.rows / inducing.shape[-1] ** 0.5
    eps = _EPS_FOR_PARAMETERS + is_point * each_column
    direction, adam = _adam(eps=eps).update(clipped, state.adam)
    move, adam = jax.tree.map(
        partial(jnp.where, rate > 0), (rate * direction, adam), (0.0, state.adam)
    )
    u = free.clip(state.u + move[: free.size])
    inducing += config.inducing_units * move[free.size :].reshape(inducing.shape)
    moved = Hyperparameters(free.values(u), inducing)
    return state._replace(
        u=u, hyperparameters=moved, adam=adam, gradient=by_u, penalty=free.penalty(u)
    )


def _prior_change(config: SviConfig, old: Hyperparameters, new: Hyperparameters) -> PriorChange:
    def change(after: Latent, old: Array, new: Array) -> PriorChange:
        covariances = inducing_covariances(after.kernel, old, new, config.jitter)
        if not len(config.free.indices(f"{after.prefix}mean")):
            # A user's mean function need not be defined where inducing points stray.
            return PriorChange(*covariances, jnp.zeros((*config.free.model.value_shape, len(old))))
        before = earlier.for_latent(after.name)
        return PriorChange(*covariances, (after.mean(old) - before.mean(old)).T)

    earlier = config.model_at(old)
    return stack_latents(config.model_at(new), change, old.inducing, new.inducing)


def _rounding_variance(
    config: SviConfig, at: Hyperparameters, covariance: Array, whitener: Array
) -> Array:
    """What float32 adds to a row's variance, as seen at points whose float64 values are known."""
    if config.dtype == "float64":
        return jnp.zeros(())

    def variance(latent: Latent, points: Array, covariance: Array, whitener: Array) -> Array:
        rounded = latent.kernel.cross(points[:_PROBED_POINTS], points, config.dtype)
        # On the diagonal the difference is the jitter, which blurs a row's variance likewise.
        error = rounded - covariance[:_PROBED_POINTS]
        return jnp.sum((error @ whitener.T) ** 2) / len(error)

    return stack_latents(config.model_at(at), variance, at.inducing, covariance, whitener)
