"""Expectations of a likelihood under Gaussian marginals q(f) = N(mean, variance), row by row.

All are traceable. `mean` and `variance` are (n,), or (n, K) for a likelihood with K latents.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from autoconj.likelihood.quadrature import COARSE, FINE, graded_rule, normal_points, panel_rule

if TYPE_CHECKING:
    from collections.abc import Mapping

# Narrower marginals than this, relative to f, would round all nodes to the same number.
_SMALLEST_SPREAD = 1e-11


def _feature_and_spread(
    likelihood: Any, obs: Mapping[str, Array], mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Where the likelihood has its peak, kink or bend (in deviations from the mean), and √v."""
    if likelihood.is_super_gaussian:
        _, a, b = likelihood.affine(obs)
        a = jnp.where(a == 0, 1.0, a)
        feature, unit = -b / a, 1 / jnp.abs(a)
    else:
        guess = likelihood.latent_guess(obs)
        feature = jnp.zeros(()) if guess is None else guess
        unit = jnp.ones(()) if guess is None else jnp.abs(guess) + 1e-20
    floor = (_SMALLEST_SPREAD * (jnp.abs(mean) + unit)) ** 2
    spread = jnp.sqrt(variance + stop_gradient(jnp.maximum(floor - variance, 0.0)))
    return stop_gradient((feature - mean) / spread + jnp.zeros_like(obs["y"])), spread


def _joint_nodes(mean: Array, variance: Array, count: int) -> Array:
    points = normal_points(count, mean.shape[-1])
    points = points.reshape(len(points), *(1,) * (mean.ndim - 1), -1)
    return mean + stop_gradient(jnp.sqrt(jnp.maximum(variance, 0.0))) * points


def expected_log_density(
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    fast: bool = False,
    consistent: bool = False,
) -> Array:
    """E[log p(y|f)], differentiable in the mean, the variance and the likelihood's parameters.

    With one latent the error is near 1e-8, or 1e-4 with `fast`, which takes 20 nodes and not 72.
    With several, ∂E/∂v is estimated apart from E, unless it must be `consistent` with E, as it
    must for steps that are judged by E.
    """
    if likelihood.has_several_latents and consistent:
        points = normal_points(256, likelihood.latents)[:, None]
        return likelihood.log_density(obs, mean + jnp.sqrt(variance) * points).mean(axis=0)
    if likelihood.has_several_latents:
        f = _joint_nodes(mean, variance, 64 if fast else 512)
        # dE/dv is half the mean curvature. Unlike the derivative of the nodes, it keeps its sign.
        slope = stop_gradient(likelihood.curvature(f).mean(0) / 2)
        change = (slope * (variance - stop_gradient(variance))).sum(-1)
        return likelihood.log_density(obs, f).mean(0) + change
    feature, spread = _feature_and_spread(likelihood, obs, mean, variance)
    nodes, weights = graded_rule(feature, COARSE if fast else FINE)
    return (weights * likelihood.log_density(obs, mean + spread * nodes)).sum(0)


def tilted_moments(
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    normalised: bool = False,
) -> tuple[Array, Array, Array]:
    """The log mass, the mean and the variance of N(f | mean, variance) · p(y|f)."""
    method = "normalised_log_density" if normalised else "log_density"
    log_density = getattr(likelihood, method)
    if likelihood.has_several_latents:
        f = _joint_nodes(mean, variance, 1024)
        log_mass, offset, spread = _moments(log_density(obs, f)[..., None], f - mean)
        return log_mass[..., 0] - np.log(len(f)), mean + offset, spread

    feature, spread = _feature_and_spread(likelihood, obs, mean, variance)
    # The nodes stay put in f, so gradients never pass through the search for them.
    held, held_obs, centre, scale = stop_gradient((likelihood, obs, mean, spread))
    nodes, log_weights = panel_rule(
        lambda z: getattr(held, method)(held_obs, centre + scale * z) - z**2 / 2, feature
    )
    offsets = scale * nodes
    log_prior = -(((offsets + (centre - mean)) / spread) ** 2) / 2 + jnp.log(scale / spread)
    log_terms = log_weights + log_prior + log_density(obs, centre + offsets)
    log_mass, offset, tilted_variance = _moments(log_terms, offsets)
    return log_mass - np.log(2 * np.pi) / 2, centre + offset, tilted_variance


def _moments(log_terms: Array, offsets: Array) -> tuple[Array, Array, Array]:
    top = stop_gradient(log_terms.max(0))
    terms = jnp.exp(log_terms - top)
    mass = terms.sum(0)
    first = (terms * offsets).sum(0) / mass
    return top + jnp.log(mass), first, (terms * (offsets - first) ** 2).sum(0) / mass
