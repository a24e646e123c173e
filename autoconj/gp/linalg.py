"""Cholesky factors, their inverses and products, on JAX or NumPy arrays.

NumPy arrays go straight to LAPACK. That compiles nothing, and its triangular routines do a third
of the arithmetic of those that XLA offers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from autoconj.likelihood.special import namespace

# What a kernel matrix that is itself factorised gets on its diagonal, relative to its mean
# variance. It outweighs the rounding of a few thousand rows, and no prediction shows it.
JITTER = {"float64": 1e-8, "float32": 1e-6}
# Above this size, splitting in two saves more arithmetic than it costs to compile.
_SPLIT_ABOVE = 192


def cholesky(matrix: Any) -> Any:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    # The transpose is the same matrix, already in LAPACK's column order.
    if namespace(matrix) is jnp:
        return jax.lax.linalg.cholesky(matrix.mT, symmetrize_input=False)
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    return np.full_like(factor, np.nan) if failed else factor


def plus_identity(matrix: Any) -> Any:
    """matrix + I. A NumPy matrix is changed in place."""
    if namespace(matrix) is jnp:
        return matrix + jnp.eye(len(matrix))
    matrix[np.diag_indices_from(matrix)] += 1
    return matrix


def solve_lower(factor: Any, right: Any, transposed: bool = False) -> Any:
    """factor⁻¹ · right, or factor⁻ᵀ · right."""
    if namespace(factor, right) is jnp:
        return solve_triangular(factor, right, lower=True, trans=int(transposed))
    return lapack.dtrtrs(factor, right, lower=True, trans=transposed)[0]


def solve_factored(factor: Any, right: Any) -> Any:
    """(factor · factorᵀ)⁻¹ · right."""
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def half_log_determinant(factor: Any) -> Any:
    """½ log |factor · factorᵀ|."""
    return namespace(factor).log(factor.diagonal()).sum()


def _inverse_blocks(factor: Array) -> tuple[Array, Array, Array]:
    half = len(factor) // 2
    upper, lower = inverse_factor(factor[:half, :half]), inverse_factor(factor[half:, half:])
    return upper, -lower @ (factor[half:, :half] @ upper), lower


def _inverse_on_host(factor: NDArray) -> NDArray:
    """By blocks too: on a few hundred rows, OpenBLAS's own routine takes twice as long."""
    if len(factor) <= _SPLIT_ABOVE:
        return lapack.dtrtri(factor, lower=True)[0]
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    upper = inverse[:half, :half] = _inverse_on_host(factor[:half, :half])
    lower = inverse[half:, half:] = _inverse_on_host(factor[half:, half:])
    corner = blas.dtrmm(1.0, upper, factor[half:, :half], side=1, lower=True)
    inverse[half:, :half] = blas.dtrmm(-1.0, lower, corner, lower=True, overwrite_b=True)
    return inverse


def inverse_factor(factor: Any) -> Any:
    """The inverse of a lower triangular matrix. Blocks skip the zeros that a solve would visit."""
    if namespace(factor) is np:
        return _inverse_on_host(factor)
    if len(factor) <= _SPLIT_ABOVE:
        return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    upper, corner, lower = _inverse_blocks(factor)
    return jnp.block([[upper, jnp.zeros_like(corner.T)], [corner, lower]])


def inverse_from_factor(factor: Any) -> Any:
    """(factor · factorᵀ)⁻¹."""
    if namespace(factor) is np:
        triangle = lapack.dlauum(_inverse_on_host(factor), lower=True, overwrite_c=True)[0]
        triangle[np.diag_indices_from(triangle)] /= 2
        return (triangle + triangle.T).T
    if len(factor) <= _SPLIT_ABOVE:
        inverse = inverse_factor(factor)
        return inverse.T @ inverse
    upper, corner, lower = _inverse_blocks(factor)
    mixed = lower.T @ corner
    return jnp.block([[upper.T @ upper + corner.T @ corner, mixed.T], [mixed, lower.T @ lower]])


def inverse_root(matrix: Array) -> Array:
    """The inverse of each matrix's Cholesky factor. Going by blocks would compile for too long."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(cholesky(jnp.asarray(matrix)), identity, lower=True)


def column_squares(matrix: Any) -> Any:
    """The sum of squares of each column."""
    if namespace(matrix) is jnp:
        return jnp.sum(matrix**2, axis=-2)
    return np.einsum("...ij,...ij->...j", matrix, matrix)


def product(left: Array, right: Array) -> Array:
    """A matrix product in the full precision of its dtype, which accelerators would lower."""
    return jnp.matmul(left, right, precision="highest")


def correlated_noise(covariance: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """(count, n) draws from N(0, covariance). Pivoting needs no jitter: equal rows stay equal."""
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
    root = np.tril(factor)[np.argsort(pivots), :rank]
    return rng.standard_normal((count, rank)) @ root.T
