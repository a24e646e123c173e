"""The first half of a step: choose each row's site, and sum what the second half needs.

E stands for the expected log likelihood of the rows, weighted to stand for all rows. The sums add
across blocks and across machines.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.approximate.readings import one_at_a_time
from autoconj.approximate.svi.state import Hyperparameters, StepSizes, SviConfig
from autoconj.gp.latents import Latent
from autoconj.gp.model import GP
from autoconj.gp.solvers import ProjectedRows, Projection, SiteSums, TrendSums, stack_latents
from autoconj.likelihood.expectation import expected_log_density
from autoconj.likelihood.observations import censored_rows, is_censored


class Block(NamedTuple):
    """A fixed number of rows. `weight` includes the sample weight, and is 0 for padding."""

    X: Any
    obs: dict[str, Any]
    weight: Any


class RowSums(NamedTuple):
    """The two gradients are found only in a learning step, and `trend` only in any other."""

    expected: Any  # E
    total_precision: Any  # Σ λ, for each latent function
    sites: SiteSums
    gradient: Hyperparameters  # of E, with q(v) and the whitener W held
    through_whitener: Any  # (M, M), from which the gradient through W follows
    trend: TrendSums  # for the uncertainty of a learned mean


def zero_sums(config: SviConfig, hyperparameters: Hyperparameters, q: Projection) -> RowSums:
    """The sums over no rows, in NumPy."""
    gradient = jax.tree.map(lambda leaf: np.zeros(leaf.shape), hyperparameters)
    sites = SiteSums(np.zeros(q.reducer.shape), np.zeros(q.mean.shape))
    terms = _basis_width(config.free.model, hyperparameters.inducing.shape[-1])
    functions = q.mean.shape[:-1]
    trend = TrendSums(np.zeros((*q.mean.shape, terms)), np.zeros((*functions, terms, terms)))
    through_whitener = np.zeros(q.whitener.shape)
    return RowSums(np.zeros(()), np.zeros(functions), sites, gradient, through_whitener, trend)


def _basis_width(model: GP, columns: int) -> int:
    """The most coefficients that any latent's mean has. The others' bases are padded with zeros."""
    return max(latent.mean.basis(np.zeros((1, columns))).shape[1] for latent in model.latents)


def add_block(
    sums: RowSums,
    config: SviConfig,
    hyperparameters: Hyperparameters,
    q: Projection,
    block: Block,
    sizes: StepSizes,
) -> RowSums:
    """`sums` plus the sums over a block."""

    def cross_covariance(at: Hyperparameters) -> Array:
        return stack_latents(
            config.model_at(at),
            lambda latent, points: latent.kernel.cross(block.X, points, config.dtype),
            at.inducing,
        )

    cross, pull_back = jax.vjp(cross_covariance, hyperparameters)
    rows = q.at(cross)
    expected, by_values, slope, precision, safe = _sites(config, hyperparameters, rows, block)
    floor = sizes.precision_floor
    floored = jnp.where(floor > 0, jnp.maximum(precision, floor * safe), precision)

    def with_gradients() -> tuple[Hyperparameters, Array, TrendSums]:
        by_cross, through_whitener = rows.covariance_gradients(slope, precision)
        direct = Hyperparameters(by_values, jnp.zeros_like(hyperparameters.inducing))
        gradient = add(add(sums.gradient, direct), *pull_back(by_cross))
        return gradient, sums.through_whitener + through_whitener, sums.trend

    def with_trend() -> tuple[Hyperparameters, Array, TrendSums]:
        def bases(latent: Latent, points: Array) -> list[Array]:
            found = (latent.mean.basis(X) for X in (block.X, points))
            return [jnp.pad(own, [(0, 0), (0, terms - own.shape[1])]) for own in found]

        model, terms = config.model_at(hyperparameters), sums.trend.squares.shape[-1]
        trend = rows.trend_sums(precision, *stack_latents(model, bases, hyperparameters.inducing))
        return sums.gradient, sums.through_whitener, add(sums.trend, trend)

    return RowSums(
        sums.expected + expected,
        sums.total_precision + jnp.sum(floored, axis=-1),
        add(sums.sites, rows.site_sums(slope, floored)),
        *jax.lax.cond(sizes.learning, with_gradients, with_trend),
    )


def add(first: Any, second: Any) -> Any:
    """The sum of two trees of arrays, traced or in NumPy."""
    return jax.tree.map(lambda a, b: a + b, first, second)


def _sites(
    config: SviConfig, hyperparameters: Hyperparameters, rows: ProjectedRows, block: Block
) -> tuple[Array, dict[str, Array], Array, Array, Array]:
    """E and its gradient in the parameters; then each row's slope, precision and safe precision.

    A natural gradient gives a row the slope ∂E/∂mean and the precision λ = −2·∂E/∂variance, which
    for the augmented bound is that of the site at E[ω]. The exact λ may be negative, or so small
    that a step would overshoot. A whole step with the safe precision would not.
    """
    X, obs, weight = block

    def expected(values: dict[str, Array], added: Array, removed: Array) -> tuple[Array, Any]:
        model = config.free.model.with_values(values)
        prior_mean, prior_variance = stack_latents(
            model, lambda latent: (latent.mean(X).T, latent.kernel.diagonal(X))
        )
        likelihood, mean, variance = (
            model.likelihood,
            (prior_mean + added).T,
            prior_variance - removed,
        )
        # Rounding may leave a variance below 0. Its derivative must outlive the repair.
        variance += jax.lax.stop_gradient(jnp.maximum(1e-15 * prior_variance - variance, 0))
        if config.exact:
            terms = expected_log_density(likelihood, obs, mean, variance.T, config.coarse)
        else:
            terms = likelihood.augmented_bound(obs, mean, variance.T)
        return weight @ terms, (likelihood, mean, variance, prior_variance)

    differentiated = jax.value_and_grad(expected, (0, 1, 2), has_aux=True)
    (total, (likelihood, mean, variance, prior_variance)), (by_values, slope, by_removed) = (
        differentiated(hyperparameters.values, rows.added_mean, rows.removed_variance)
    )
    precision = safe = 2 * by_removed
    if config.exact:
        # With this precision no row pulls its mean further than half a prior deviation.
        safe = 2 * jnp.abs(slope) / jnp.sqrt(prior_variance + 1e-300)
    if config.exact and any(config.augmented):
        safe = _augmented_precisions(config, likelihood, block, mean, variance, safe)
    return total, by_values, slope, precision, safe


def _augmented_precisions(
    config: SviConfig, likelihood: Any, block: Block, mean: Array, variance: Array, other: Array
) -> Array:
    """Those of the sites at E[ω], for the latents and rows that have them, and else `other`."""
    means, variances, precisions = (
        list(jnp.atleast_2d(part)) for part in (mean.T, variance, other)
    )
    is_exact = ~censored_rows(block.obs) if is_censored(block.obs) else True
    for k, (own, obs) in enumerate(one_at_a_time(likelihood, block.obs, mean)):
        if config.augmented[k]:
            sites = own.augmented_sites(obs, means[k], variances[k])
            precisions[k] = jnp.where(is_exact, block.weight * sites.precision, precisions[k])
    return jnp.stack(precisions).reshape(other.shape)
