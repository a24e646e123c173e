"""The first half of a step: choose each row's site, and sum what the second half needs.

E stands for the expected log likelihood of the rows, weighted to stand for all rows. The sums add
across blocks and across machines.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.approximate.svi.state import Hyperparameters, StepSizes, SviConfig
from autoconj.gp.solvers import ProjectedRows, Projection, SiteSums, TrendSums
from autoconj.likelihood.expectation import expected_log_density


class Block(NamedTuple):
    """A fixed number of rows. Those that only pad it have no weight."""

    X: Any
    obs: dict[str, Any]
    weight: Any


class RowSums(NamedTuple):
    """The two gradients are found only in a learning step, and `trend` only in any other."""

    expected: Any  # E
    total_precision: Any  # Σ λ
    sites: SiteSums
    gradient: Hyperparameters  # of E, with q(v) and the whitener W held
    through_whitener: Any  # (M, M), from which the gradient through W follows
    trend: TrendSums  # for the uncertainty of a learned mean


def zero_sums(config: SviConfig, hyperparameters: Hyperparameters, q: Projection) -> RowSums:
    """The sums over no rows, in NumPy."""
    gradient = jax.tree.map(lambda leaf: np.zeros(leaf.shape), hyperparameters)
    sites = SiteSums(np.zeros(q.reducer.shape), np.zeros(q.mean.shape))
    terms = config.free.model.mean.basis(np.asarray(hyperparameters.inducing)).shape[1]
    trend = TrendSums(
        np.zeros((*q.mean.shape, terms)), np.zeros((*q.mean.shape[:-1], terms, terms))
    )
    return RowSums(np.zeros(()), np.zeros(()), sites, gradient, np.zeros(q.whitener.shape), trend)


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
        return config.model_at(at).kernel.cross(block.X, at.inducing, config.dtype)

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
        basis = config.model_at(hyperparameters).mean.basis
        trend = rows.trend_sums(precision, basis(block.X), basis(hyperparameters.inducing))
        return sums.gradient, sums.through_whitener, add(sums.trend, trend)

    return RowSums(
        sums.expected + expected,
        sums.total_precision + jnp.sum(floored),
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
        likelihood, prior_variance = model.likelihood, model.kernel.diagonal(X)
        mean, variance = model.mean(X) + added.T, prior_variance - removed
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
    if config.exact and config.tight_augmentation:
        safe = weight * likelihood.augmented_sites(obs, mean, variance).precision
    elif config.exact:
        # With this precision no row pulls its mean further than half a prior deviation.
        safe = 2 * jnp.abs(slope) / jnp.sqrt(prior_variance + 1e-300)
    return total, by_values, slope, precision, safe
