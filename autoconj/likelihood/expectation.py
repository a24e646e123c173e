"""Expectations of a likelihood under Gaussian marginals q(f) = N(mean, variance), row by row.

All are traceable. `mean` and `variance` are (n,), or (n, L) for L independent latents. Declared
latents take a product rule: the one-latent rule in the `inner_latent`, and Gauss-Hermite in the
others. The softmax may have many latents, and takes quasi-random points.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from autoconj.likelihood.censoring import as_exact, finite_ends
from autoconj.likelihood.observations import LOWER, UPPER, censored_rows, is_censored
from autoconj.likelihood.quadrature import (
    COARSE,
    FINE,
    SMOOTH,
    along_first_axis,
    find_mode,
    graded_rule,
    hermite_rule,
    normal_points,
    panel_rule,
)

# Narrower marginals than this, relative to f, would round all nodes to the same number.
_SMALLEST_SPREAD = 1e-11
# Gauss-Hermite nodes for a second latent s. E[exp(−2s)], which a log scale needs, is good to
# 5e-5 for sd(s) up to 1 with the first, and to 1e-7 up to 2 with the second.
_FAST_NODES, _FINE_NODES = 8, 20
_CENSORED_NODES = 10  # 1e-6 up to 1. Each node of a censored row takes 40 integrals over y.


def expected_log_density(
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    fast: bool = False,
    consistent: bool = False,
) -> Array:
    """E[log p(y|f)], differentiable in the mean, the variance and the likelihood's parameters.

    With one latent the error is near 1e-8. `fast` takes 20 nodes and not 72, for an error near
    1e-4: enough for a stochastic step, but too rough for a line search. Under the softmax, ∂E/∂v is
    estimated apart from E unless it must be `consistent` with E, as for steps that E judges.
    """
    if len(likelihood.latent_names) > 1:
        k = inner_latent(likelihood, augmented=False)
        return _over_other_latents(expected_log_density, k, likelihood, obs, mean, variance, fast)
    if likelihood.has_several_latents:
        return _expected_over_vector(likelihood, obs, mean, variance, fast, consistent)
    if is_censored(obs):
        exact = expected_log_density(likelihood, as_exact(obs), mean, variance, fast)
        return _with_censored_rows(exact, likelihood, obs, mean, variance, fast)
    if is_gaussian(likelihood, obs):
        return likelihood.augmented_bound(obs, mean, variance)  # which is then exact
    feature, spread = _feature_and_spread(likelihood, obs, mean, variance)
    nodes, weights = graded_rule(feature, COARSE if fast else FINE)
    return (weights * likelihood.log_density(obs, mean + spread * nodes)).sum(0)


def partly_augmented_bound(
    likelihood: Any, obs: Mapping[str, Array], mean: Array, variance: Array, fast: bool = False
) -> Array:
    """A lower bound on E[log p(y|f)] for several latents or censored rows.

    It is the augmented bound in the inner latent, averaged over the others. A censored row has no
    augmentation, and takes the expectation itself.
    """
    if likelihood.has_several_latents:
        k = inner_latent(likelihood)
        return _over_other_latents(partly_augmented_bound, k, likelihood, obs, mean, variance, fast)
    bound = likelihood.augmented_bound(as_exact(obs), mean, variance)
    if is_censored(obs):
        return _with_censored_rows(bound, likelihood, obs, mean, variance, fast)
    return bound


def tilted_moments(
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    normalised: bool = False,
    power: Array | float = 1.0,
) -> tuple[Array, Array, Array]:
    """The log mass, the mean and the variance of N(f | mean, variance) · p(y|f)**power.

    With several latents these come from quasi-random points, and have about two digits.
    """
    method = "normalised_log_density" if normalised else "log_density"
    log_density = getattr(likelihood, method)
    if likelihood.has_several_latents:
        f = mean + stop_gradient(_deviation(variance)) * _normal_points(1024, mean)
        log_mass, offset, spread = _moments((power * log_density(obs, f))[..., None], f - mean)
        return log_mass[..., 0] - np.log(len(f)), mean + offset, spread

    feature, spread = _feature_and_spread(likelihood, as_exact(obs), mean, variance)
    features = feature[None]
    if is_censored(obs):
        features = jnp.where(censored_rows(obs), _bends(likelihood, obs, mean, spread), feature)
    # The nodes stay put in f, so gradients never pass through the search for them.
    held, held_obs, centre, scale = stop_gradient((likelihood, obs, mean, spread))
    nodes, log_weights = panel_rule(
        lambda z: power * getattr(held, method)(held_obs, centre + scale * z) - z**2 / 2, features
    )
    offsets = scale * nodes
    log_prior = -(((offsets + (centre - mean)) / spread) ** 2) / 2 + jnp.log(scale / spread)
    log_terms = log_weights + log_prior + power * log_density(obs, centre + offsets)
    log_mass, offset, tilted_variance = _moments(log_terms, offsets)
    return log_mass - np.log(2 * np.pi) / 2, centre + offset, tilted_variance


def inner_latent(likelihood: Any, augmented: bool = True) -> int:
    """The latent that takes the finest rule: that of the density's peak or kink.

    If it is to be `augmented`, the super-Gaussian latents come first.
    """

    def rank(given: Any) -> tuple[bool, ...]:
        others = dict.fromkeys(likelihood.latent_names, np.ones(1))
        guess = given.latent_guess({**dict.fromkeys([*given.known, "y"], np.ones(())), **others})
        is_location = guess is not None and np.ndim(guess) == 0  # It involves no other latent.
        is_mixture = given.is_super_gaussian
        return augmented and is_mixture, is_location, guess is not None, given.has_kink, is_mixture

    ranks = [rank(given) for given in likelihood.conditionals]
    return ranks.index(max(ranks))


def is_gaussian(likelihood: Any, obs: Mapping[str, Array]) -> bool:
    """Whether each row's log density is quadratic in f: ω takes one value, and y is exact."""
    if is_censored(obs) or not likelihood.is_super_gaussian or likelihood.family != "atoms":
        return False
    return len(likelihood.family_arguments(obs)["weights"]) == 1


def _over_other_latents(
    expectation: Callable[..., Array],
    k: int,
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    fast: bool,
) -> Array:
    """The average over the other latents of a one-latent `expectation` in latent k."""
    count = _FAST_NODES if fast else _CENSORED_NODES if is_censored(obs) else _FINE_NODES
    nodes, weights = hermite_rule(count, likelihood.latents - 1)
    nodes = np.insert(nodes, k, 0.0, axis=1).reshape(len(nodes), *(1,) * (mean.ndim - 1), -1)
    spread = _floored_deviation(variance, jnp.abs(mean) + 1e-20)
    conditional, given = likelihood.given_others(k, obs, mean + spread * nodes)
    terms = expectation(conditional, given, mean[None, ..., k], variance[None, ..., k], fast)
    return (along_first_axis(weights, terms[0]) * terms).sum(0)


def _expected_over_vector(
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    fast: bool,
    consistent: bool,
) -> Array:
    if consistent:
        f = mean + _floored_deviation(variance, 1.0) * _normal_points(256, mean)
        return likelihood.log_density(obs, f).mean(0)
    f = mean + stop_gradient(_deviation(variance)) * _normal_points(64 if fast else 512, mean)
    # ∂E/∂v is half the mean curvature. The derivative through the nodes can have the wrong sign
    # where one class's variance is far below the others'.
    slope = stop_gradient(likelihood.curvature(f).mean(0) / 2)
    change = (slope * (variance - stop_gradient(variance))).sum(-1)
    return likelihood.log_density(obs, f).mean(0) + change


def _with_censored_rows(
    exact: Array,
    likelihood: Any,
    obs: Mapping[str, Array],
    mean: Array,
    variance: Array,
    fast: bool,
) -> Array:
    """The terms `exact`, with the expected log probability of its interval at each censored row."""
    spread = _feature_and_spread(likelihood, as_exact(obs), mean, variance)[1]
    first, second = _bends(likelihood, obs, mean, spread)
    nodes, weights = graded_rule(first, COARSE if fast else SMOOTH, second)
    # A node of no weight is made exact, which saves its integral over y.
    at_nodes = {**obs, UPPER: jnp.where(weights > 0, obs[UPPER], obs[LOWER])}
    logs = jnp.where(weights > 0, likelihood.log_density(at_nodes, mean + spread * nodes), 0.0)
    return jnp.where(censored_rows(obs), (weights * logs).sum(0), exact)


def _feature_and_spread(
    likelihood: Any, obs: Mapping[str, Array], mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Where the likelihood has its peak, kink or bend (in deviations from the mean), and √v."""
    # A guess has the shape of what it depends on, so all nodes of other latents share one rule.
    if (guess := likelihood.latent_guess(obs)) is not None:
        peak = jnp.where(jnp.isfinite(guess), guess, 0.0)  # A row may not depend on f at all.
        unit = jnp.abs(peak) + 1e-20
    elif likelihood.is_super_gaussian:
        _, a, b = likelihood.affine(obs)
        a = jnp.where(a == 0, 1.0, a)
        peak, unit = -b / a, 1 / jnp.abs(a)
    else:
        peak, unit = jnp.zeros(()), jnp.ones(())
    spread = _floored_deviation(variance, jnp.abs(mean) + unit)
    return stop_gradient((peak - mean) / spread + jnp.zeros_like(obs["y"])), spread


def _bends(likelihood: Any, obs: Mapping[str, Array], mean: Array, spread: Array) -> Array:
    """Where an interval's probability bends: at the f that would best explain each of its ends.

    The two are in order on a first axis, in deviations from the mean, and equal if an end is open.
    """
    held, obs, mean, spread = stop_gradient((likelihood.as_declared(), obs, mean, spread))
    shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in (mean, spread, *obs.values())))
    ends, is_open = finite_ends(held, {**obs, "y": jnp.broadcast_to(obs["y"], shape)})
    at_ends = {**as_exact(obs), "y": jnp.where(is_open, ends[::-1], ends)}
    if (guess := held.latent_guess(at_ends)) is None:
        bends = find_mode(lambda z: held.log_density(at_ends, mean + spread * z), ends)
    else:
        bends = jnp.nan_to_num((guess - mean) / spread)
    return jnp.stack([bends.min(0), bends.max(0)])


def _deviation(variance: Array) -> Array:
    return jnp.sqrt(jnp.maximum(variance, 0.0))


def _floored_deviation(variance: Array, size: Array | float) -> Array:
    """√variance, kept far enough from 0 for nodes to differ, with the gradient passed through."""
    floor = (_SMALLEST_SPREAD * size) ** 2
    return jnp.sqrt(variance + stop_gradient(jnp.maximum(floor - variance, 0.0)))


def _normal_points(count: int, mean: Array) -> np.ndarray:
    points = normal_points(count, mean.shape[-1])
    return points.reshape(len(points), *(1,) * (mean.ndim - 1), -1)


def _moments(log_terms: Array, offsets: Array) -> tuple[Array, Array, Array]:
    top = stop_gradient(log_terms.max(0))
    terms = jnp.exp(log_terms - top)
    mass = terms.sum(0)
    first = (terms * offsets).sum(0) / mass
    return top + jnp.log(mass), first, (terms * (offsets - first) ** 2).sum(0) / mass
