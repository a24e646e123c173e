"""Many small GPs conditioned at once. Leading axes are batch axes, and broadcast."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from autoconj.likelihood.sites import Sites
from autoconj.runtime import entry_point

Item = TypeVar("Item")
Result = TypeVar("Result")

# Keeps shift/√precision finite for a site with no precision. It changes nothing else.
SMALLEST_PRECISION = 1e-200
# Where precision·variance is below this, the variance cannot be read off the inverse's diagonal.
_WEAK = 1e-10
# Shares of the diagonal, tried in turn on a matrix that rounding has left indefinite.
_JITTERS = (0.0, 1e-9, 1e-7, 1e-5, 1e-3)


def diagonals(matrices: NDArray) -> NDArray:
    """A writable view of each matrix's diagonal."""
    return np.einsum("...ii->...i", matrices)


def times(matrices: NDArray, vectors: NDArray) -> NDArray:
    return (matrices @ vectors[..., None])[..., 0]


def column_squares(matrices: NDArray) -> NDArray:
    return np.einsum("...ij,...ij->...j", matrices, matrices)


def inverse_roots(matrices: NDArray) -> NDArray:
    """The inverse of each matrix's lower Cholesky factor, or NaN where it has none."""
    found = np.zeros(matrices.shape)
    diagonals(found)[:] = 1
    size = matrices.shape[-1]
    for matrix, inverse in zip(
        *(a.reshape(-1, size, size) for a in (matrices, found)), strict=True
    ):
        for jitter in _JITTERS:
            jittered = matrix * (1 + jitter * np.eye(size)) if jitter else matrix
            upper, failed = lapack.dpotrf(jittered.T, clean=0)
            if not failed:
                # In place, as the transpose is in column order. It is twice as fast as dtrtri.
                blas.dtrsm(1.0, upper, inverse.T, side=1, overwrite_b=1)
                break
        else:
            inverse[:] = np.nan
    return found


def whitened_sites(covariance: NDArray, precision: NDArray) -> tuple[NDArray, NDArray]:
    """√Λ, and L⁻¹ where L·Lᵀ = I + √Λ·K·√Λ."""
    root = np.sqrt(np.maximum(precision, SMALLEST_PRECISION))
    scaled = covariance * root[..., :, None]
    scaled *= root[..., None, :]
    diagonals(scaled)[:] += 1
    return root, inverse_roots(scaled)


class BlockPrior(NamedTuple):
    """f ~ N(mean, covariance) on each block's rows, where the mean may itself be uncertain."""

    mean: NDArray  # (..., T)
    covariance: NDArray  # (..., T, T)
    mean_covariance: NDArray | None = None  # from a posterior that has seen these rows' sites


class BlockPosterior:
    """A `BlockPrior` times one site a row."""

    def __init__(self, prior: BlockPrior, sites: Sites) -> None:
        self.prior, self.sites = prior, sites
        self._root, self._inverse = whitened_sites(prior.covariance, sites.precision)
        whitened = times(self._inverse, (sites.shift - sites.precision * prior.mean) / self._root)
        self.weights = self._root * times(self._inverse.mT, whitened)
        self._offset = times(prior.covariance, self.weights)
        self._leverage = 1 - column_squares(self._inverse)

    @cached_property
    def shrink(self) -> NDArray:
        """V, with Vᵀ·V = (K + Λ⁻¹)⁻¹."""
        return self._inverse * self._root[..., None, :]

    @cached_property
    def mean(self) -> NDArray:
        # Beside a precise site, this form keeps the digits that the row's cavity depends on.
        beside_site = (self.sites.shift - self.weights) / self._root**2
        return np.where(self._leverage > 0.5, beside_site, self.prior.mean + self._offset)

    @cached_property
    def variance(self) -> NDArray:
        covariance, weak = self.prior.covariance, self._leverage < _WEAK
        variance = self._leverage / self._root**2
        if weak.any():
            direct = diagonals(covariance) - column_squares(self.shrink @ covariance)
            variance = np.where(weak, np.maximum(direct, 0), variance)
        if self.prior.mean_covariance is None:
            return variance
        return variance + np.einsum("...ij,...ij->...i", self._passed_on, self.sensitivity)

    @cached_property
    def sensitivity(self) -> NDArray:
        """∂(posterior mean)/∂(prior mean) = (I + K·Λ)⁻¹."""
        return (self._inverse.mT @ self.shrink) / self._root[..., :, None]

    @cached_property
    def _passed_on(self) -> NDArray:
        return self.sensitivity @ self.prior.mean_covariance

    @property
    def complexity(self) -> NDArray:
        """The sites' log value at `mean`, less the log evidence."""
        pivots = np.log(diagonals(self._inverse))
        return np.sum(self.weights * self._offset / 2 - pivots, axis=-1)

    @property
    def divergence(self) -> NDArray:
        """KL(posterior ‖ prior), averaged over the prior's mean."""
        divergence = self.complexity - self._leverage.sum(-1) / 2
        if self.prior.mean_covariance is None:
            return divergence
        moved = np.eye(self._root.shape[-1]) - self.sensitivity
        by_row = np.einsum("...ij,...ij->...i", self._passed_on, moved)
        return divergence + np.sum(self.sites.precision * by_row, axis=-1) / 2


class Kriging(NamedTuple):
    """Given the inducing values v, a block's f is N(mean + features·v, covariance)."""

    mean: NDArray  # (K, B, T)
    features: NDArray  # (K, B, T, F)
    covariance: NDArray  # (K, B, T, T)
    weights: NDArray  # (K, B, T, H): on the neighbours' readings, shift/precision


class Neighbourhoods:
    """B blocks of T rows, each after its H neighbours, whose sites are (K, B, H).

    The residual's covariances and the features have a first axis over kernels, or lack it.
    """

    def __init__(self, residual: NDArray, features: NDArray, sites: Sites) -> None:
        size = sites.precision.shape[-1]
        self._own_covariance = residual[..., size:, size:]
        self._their_features, self._own_features = np.split(features, [size], axis=-2)
        root, inverse = whitened_sites(residual[..., :size, :size], sites.precision)
        self._whitened = times(inverse, sites.shift / root)
        inverse *= root[..., None, :]
        self._shrink, self._projection = inverse, inverse @ residual[..., :size, size:]

    def kriging(self, used: NDArray | None = None) -> Kriging:
        """The blocks given their neighbours, or only those `used` (B, H), which must come first."""
        projection = self._projection if used is None else self._projection * used[..., None]
        weights = projection.mT @ self._shrink
        return Kriging(
            mean=times(projection.mT, self._whitened),
            features=self._own_features - weights @ self._their_features,
            covariance=self._own_covariance - projection.mT @ projection,
            weights=weights,
        )


def prefetched(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = 1
) -> Iterator[Result]:
    """`map`, with the next results worked out on other threads while this one is in use."""
    with ThreadPoolExecutor(threads) as pool:
        pending = []
        for item in items:
            pending.append(pool.submit(entry_point(function), item))
            if len(pending) > threads:
                yield pending.pop(0).result()
        yield from (future.result() for future in pending)
