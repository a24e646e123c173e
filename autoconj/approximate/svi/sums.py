"""All that a step needs from its rows: sums that add across blocks and across machines."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.linalg import product
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.sparse import Projection
from autoconj.likelihood.expectation import augmented_bound, expected_log_density


class Problem(eqx.Module):
    """What stays the same through a round of steps."""

    free: FreeParameters
    rows: Any
    stride: Any  # (d,): a natural step for an inducing point, or 0 to hold them
    jump: Any  # (M, d): added to the inducing points; 0 except when they are placed anew
    largest_gradient: Any  # a row's share of any one derivative is clipped to this
    jitter: Any
    dtype: str = eqx.field(static=True)  # of the products with rows
    coarse: bool = eqx.field(static=True)  # whether quadrature takes few nodes
    refine: bool = eqx.field(static=True)


class Place(NamedTuple):
    """The learned parameters by name, and the inducing points; or a gradient in those."""

    values: dict[str, Any]
    inducing: Any


class Rates(NamedTuple):
    """How one step is taken."""

    natural: Any = 0.0  # the weight of these rows in the running natural parameters
    adam: Any = 0.0
    floor: Any = 0.0  # if above 0, site precisions are at least this share of their safe value
    exact: Any = False  # the exact expectation, or else the augmented bound
    moving: Any = False  # whether gradients are found and the place may change

    def as_arrays(self) -> "Rates":
        """In fixed dtypes: a Python float beside a NumPy one would compile again."""
        return Rates(*map(np.float64, self[:3]), *map(np.bool_, self[3:]))


class Sums(NamedTuple):
    """Weighted sums over rows of E, the expected log likelihood, and of its derivatives."""

    value: Any
    slope: Any  # ∂E/∂m
    curvature: Any  # Σ λ·a·aᵀ
    pull: Any  # Σ (∂E/∂k)·aᵀ with k = k(Z, x), from which follows the gradient through W
    gradient: Place  # through everything but W
    precision: Any  # Σ λ


def no_sums(place: Place, projection: Projection) -> Sums:
    zero, gradient = np.zeros(()), jax.tree.map(lambda leaf: np.zeros(leaf.shape), place)
    whitener, mean, reducer = (np.zeros(matrix.shape) for matrix in projection)
    return Sums(zero, mean, reducer, whitener, gradient, zero)


def add_block(
    sums: Sums,
    problem: Problem,
    place: Place,
    projection: Projection,
    block: tuple[Array, dict[str, Array], Array],
    rates: Rates,
) -> Sums:
    """Add a block: its inputs, its observations and a weight for each row."""
    X, obs, weight = block

    def covariances(place: Place) -> Array:
        kernel = problem.free.model.with_values(place.values).kernel
        return kernel.cross(X, place.inducing, problem.dtype)

    cross, through_cross = jax.vjp(covariances, place)
    features, added, removed, half_slope = projection.marginals(cross)
    moments = (added.astype(float), removed.astype(float))
    value, by_values, *rowwise = _sites(problem, place.values, moments, X, obs, weight, rates)
    slope, precision, steadied = (column.astype(cross.dtype) for column in rowwise)

    def with_gradient(pull: Array, gradient: Place) -> tuple[Array, Place]:
        weights = (projection.mean @ projection.whitener).astype(cross.dtype)
        by_cross = slope[..., None] * weights[..., None, :] + precision[..., None] * half_slope
        by_cross = by_cross.reshape(-1, *cross.shape).sum(0)
        direct = Place(by_values, jnp.zeros_like(place.inducing))
        gradient = jax.tree.map(
            lambda *terms: sum(terms), gradient, direct, *through_cross(by_cross)
        )
        return pull + product(by_cross.T, features), gradient

    moved = jax.lax.cond(rates.moving, with_gradient, lambda *same: same, sums.pull, sums.gradient)
    return Sums(
        sums.value + value,
        sums.slope + product(slope, features),
        sums.curvature + product(steadied[..., None, :] * features.T, features),
        moved[0],
        moved[1],
        sums.precision + jnp.sum(steadied),
    )


def _sites(
    problem: Problem,
    values: dict[str, Array],
    moments: tuple[Array, Array],
    X: Array,
    obs: dict[str, Array],
    weight: Array,
    rates: Rates,
) -> tuple[Array, dict[str, Array], Array, Array, Array]:
    """E, its gradient in the parameters and in each mean, each λ, and each λ after the floor."""

    def derivatives(expectation: Any) -> tuple[Array, dict[str, Array], Array, Array]:
        def total(values: dict[str, Array], added: Array, removed: Array) -> Array:
            model = problem.free.model.with_values(values)
            prior = model.kernel.diagonal(X)
            variance = prior - removed
            # Rounding may leave a variance below 0. Its derivative must outlive the repair.
            variance += jax.lax.stop_gradient(jnp.maximum(1e-15 * prior - variance, 0))
            return weight @ expectation(model.likelihood, obs, model.mean(X) + added.T, variance.T)

        value, (by_values, slope, half) = jax.value_and_grad(total, (0, 1, 2))(values, *moments)
        return value, by_values, slope, 2 * half

    def exact() -> tuple[Array, dict[str, Array], Array, Array]:
        return derivatives(partial(expected_log_density, fast=problem.coarse))

    model = problem.free.model.with_values(values)
    if model.likelihood.has_augmentation:
        # The augmented bound's curvature never lets a step overshoot.
        bound = derivatives(augmented_bound)
        safe = bound[-1]
        found = jax.lax.cond(rates.exact, exact, lambda: bound) if problem.refine else bound
    else:
        # With this curvature no row pulls its mean further than half a prior deviation.
        found = exact()
        safe = 2 * jnp.abs(found[2]) / jnp.sqrt(model.kernel.diagonal(X) + 1e-300)
    value, by_values, slope, precision = found
    steadied = jnp.where(rates.floor > 0, jnp.maximum(precision, rates.floor * safe), precision)
    return value, by_values, slope, precision, steadied
