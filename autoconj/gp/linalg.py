"""Cholesky factors, their inverses and products, arranged for speed."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

# Above this size, splitting in two saves more arithmetic than it costs to compile.
_SPLIT_ABOVE = 192


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    # The transpose is the same matrix, already in LAPACK's column order.
    return jax.lax.linalg.cholesky(matrix.mT, symmetrize_input=False)


def solve_factored(factor: Array, right: Array) -> Array:
    """(factor · factorᵀ)⁻¹ · right."""
    half = solve_triangular(factor, right, lower=True)
    return solve_triangular(factor, half, lower=True, trans="T")


def half_log_determinant(factor: Array) -> Array:
    """½ log |factor · factorᵀ|."""
    return jnp.sum(jnp.log(jnp.diagonal(factor)))


def _inverse_blocks(factor: Array) -> tuple[Array, Array, Array]:
    half = len(factor) // 2
    upper, lower = inverse_factor(factor[:half, :half]), inverse_factor(factor[half:, half:])
    return upper, -lower @ (factor[half:, :half] @ upper), lower


def inverse_factor(factor: Array) -> Array:
    """The inverse of a lower triangular matrix. Blocks skip the zeros that a solve would visit."""
    if len(factor) <= _SPLIT_ABOVE:
        return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    upper, corner, lower = _inverse_blocks(factor)
    return jnp.block([[upper, jnp.zeros_like(corner.T)], [corner, lower]])


def inverse_from_factor(factor: Array) -> Array:
    """(factor · factorᵀ)⁻¹."""
    if len(factor) <= _SPLIT_ABOVE:
        inverse = inverse_factor(factor)
        return inverse.T @ inverse
    upper, corner, lower = _inverse_blocks(factor)
    mixed = lower.T @ corner
    return jnp.block([[upper.T @ upper + corner.T @ corner, mixed.T], [mixed, lower.T @ lower]])


def inverse_root(matrix: Array) -> Array:
    """The inverse of each matrix's Cholesky factor. Going by blocks would compile for too long."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(cholesky(matrix), identity, lower=True)


def product(left: Array, right: Array) -> Array:
    """A matrix product in the full precision of its dtype, which accelerators would lower."""
    return jnp.matmul(left, right, precision="highest")
