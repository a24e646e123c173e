"""Conditioning a full GP on sites whose precisions may be negative.

This runs on the host. LAPACK's triangular routines do a third of the arithmetic of those that
XLA offers, nothing has to be compiled, and the rows can be reordered by sign.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from autoconj.gp.posterior import GaussianPosterior

# |λ|·k(x, x) is kept above this: it changes nothing, and Λ^-½ exists.
_FAINTEST = 1e-24
# Below this |λ·v|, the variance cannot be read off the inverse's diagonal.
_WEAK = 1e-4


class Signed(NamedTuple):
    """With R = |Λ|^½ and S = sign(Λ), S + R·K·R = L·S·Lᵀ, rows taken in `order`.

    Positive precisions come first in `order`. Then L exists exactly if the posterior does.
    """

    order: NDArray
    positives: int
    root: NDArray  # R, in `order`
    inverse: NDArray  # L⁻¹, in `order`
    weights: NDArray  # α = K⁻¹·offset
    offset: NDArray  # posterior mean − prior mean
    variance: NDArray
    divergence: float  # KL(posterior ‖ prior)

    def shrinkage(self) -> NDArray:
        """W = (K + Λ⁻¹)⁻¹. The posterior covariance is K − K·W·K."""
        lower, negative = lapack.dlauum(self.inverse, lower=1)[0], self.inverse[self.positives :]
        if len(negative):
            lower = blas.dsyrk(-2.0, negative, beta=1.0, c=lower, trans=1, lower=1, overwrite_c=1)
        lower *= self.root
        lower *= self.root[:, None]
        full = lower + lower.T
        np.fill_diagonal(full, lower.diagonal())
        return _reordered(full, np.argsort(self.order)) if len(negative) else full

    def posterior(self, X: NDArray) -> GaussianPosterior:
        """The posterior at any input, given the training inputs."""
        shrink = (self.inverse * self.root)[:, np.argsort(self.order)]
        spread = shrink[self.positives :].copy()
        shrink[self.positives :] = 0
        return GaussianPosterior(X, self.weights, shrink, spread)


def condition_signed(K: NDArray, precision: NDArray, shift: NDArray) -> Signed | None:
    """Condition N(0, K) on sites. None if the result is no proper Gaussian."""
    prior = K.diagonal()
    negative = precision * prior < -_FAINTEST
    order, positives = np.argsort(negative, kind="stable"), int(np.sum(~negative))
    sign = np.where(negative, -1.0, 1.0)[order]
    root = np.sqrt(np.maximum(np.abs(precision), _FAINTEST / prior))[order]
    scaled = _reordered(K, order) if positives < len(K) else K.copy()
    scaled *= root
    scaled *= root[:, None]
    scaled.flat[:: len(K) + 1] += sign
    factor = _signed_cholesky(scaled.T, positives)
    if factor is None:
        return None
    half_log_determinant = np.log(factor.diagonal()).sum()
    half = sign * blas.dtrsv(factor, sign * shift[order] / root, lower=1)
    back = np.argsort(order)
    weights = (root * blas.dtrsv(factor, half, lower=1, trans=1))[back]
    offset = K @ weights

    inverse = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    kept = sign * _signed_squares(inverse, positives)
    variance = (1 - kept) * sign / root**2
    weak = np.flatnonzero(np.abs(1 - kept) < _WEAK)
    if len(weak):
        columns = (K[order[weak]][:, order] * root).T
        projected = blas.dtrmm(1.0, inverse, columns, lower=1)
        variance[weak] = prior[order[weak]] - _signed_squares(projected, positives)
    if not np.all(variance > 0):
        return None
    divergence = (weights @ offset - np.sum(1 - kept)) / 2 + half_log_determinant
    return Signed(order, positives, root, inverse, weights, offset, variance[back], divergence)


def shared_posterior(
    K: NDArray, precision: NDArray, parts: list[Signed], X: NDArray
) -> GaussianPosterior:
    """Several latent functions as one posterior: all shrink by the largest sites, then spread."""
    envelope = condition_signed(K, precision.max(axis=1), np.zeros(len(K)))
    assert envelope is not None, "stronger sites than valid ones are valid"
    tightest, spreads = envelope.shrinkage(), []
    for part in parts:
        values, vectors = np.linalg.eigh(tightest - part.shrinkage())
        spreads.append((vectors * np.sqrt(np.maximum(values, 0))).T)
    shared = envelope.posterior(X)
    spread = np.stack([np.vstack([own, shared.spread]) for own in spreads])
    return GaussianPosterior(X, np.column_stack([p.weights for p in parts]), shared.shrink, spread)


def _signed_cholesky(matrix: NDArray, positives: int) -> NDArray | None:
    """L with matrix = L·S·Lᵀ, where S is +1 on the first `positives` rows and −1 on the rest."""
    if positives in (0, len(matrix)):
        factor, failed = lapack.dpotrf(matrix if positives else -matrix, lower=1, overwrite_a=1)
        return None if failed else factor
    head, tail = slice(positives), slice(positives, None)
    upper, failed = lapack.dpotrf(matrix[head, head], lower=1)
    if failed:
        return None
    corner = blas.dtrsm(1.0, upper, matrix[tail, head], side=1, lower=1, trans_a=1)
    lower, failed = lapack.dpotrf(corner @ corner.T - matrix[tail, tail], lower=1)
    if failed:
        return None
    matrix[head, head], matrix[head, tail] = upper, 0
    matrix[tail, head], matrix[tail, tail] = corner, lower
    return matrix


def _signed_squares(matrix: NDArray, positives: int) -> NDArray:
    """The diagonal of matrixᵀ·S·matrix."""
    head, tail = matrix[:positives], matrix[positives:]
    return np.einsum("ij,ij->j", head, head) - np.einsum("ij,ij->j", tail, tail)


def _reordered(matrix: NDArray, order: NDArray) -> NDArray:
    return matrix.take(order, axis=0).take(order, axis=1)
