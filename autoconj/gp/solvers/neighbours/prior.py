"""The prior as two independent parts: features of the inducing points, and a residual."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.kernels import Kernel
from autoconj.gp.means import Mean
from autoconj.gp.solvers.neighbours.batches import diagonals, inverse_roots, times
from autoconj.padding import in_blocks, whole_blocks

# The residual takes up whatever this noise on the inducing values loses, so it can be generous.
_INDUCING_JITTER = 1e-6
# Above the rounding in k − featuresᵀ·features, as a share of the prior variance.
NUGGET = 1e-10
# Rows in one call of the kernel. With a quarter as many, the calls take as long as their work.
_BLOCK_ROWS = 1024
# A direction is left to the residual if M like it would add less than this share to its variance.
# A limit on their sum would drop a few large ones, which saves no time and harms a smooth kernel.
_RESIDUAL_GROWTH = 0.05
# Rows for each inducing point, from which the features' principal directions are found.
_ROWS_A_POINT = 16


class FeaturePosterior(NamedTuple):
    """N(mean, rootᵀ·root) over the weights v of the F features, for each of K latent functions."""

    mean: NDArray  # (K, F)
    root: NDArray  # (K, F, F)

    @classmethod
    def of(cls, precision: NDArray, shift: NDArray) -> "FeaturePosterior":
        root = inverse_roots(precision)
        return cls(times(root.mT, times(root, shift)), root)

    def project(self, features: NDArray) -> tuple[NDArray, NDArray]:
        """For features (K, ..., F): the mean of features·v, and a factor of its covariance."""
        flat = features.reshape(len(features), -1, features.shape[-1])
        mean, factor = times(flat, self.mean), flat @ self.root.mT
        return mean.reshape(features.shape[:-1]), factor.reshape(features.shape)


class SplitPrior:
    """f(x) = mean(x) + features(x)·v + residual(x), with v ~ N(0, I).

    The first R features are k(x, Z), whitened, along the orthonormal `directions` (R, M), which
    are all M axes unless given. The others are the mean's basis functions times `widths`, the prior
    deviations of the errors in its coefficients.
    """

    def __init__(
        self,
        kernel: Kernel,
        mean: Mean,
        inducing: NDArray,
        widths: NDArray,
        directions: NDArray | None = None,
    ) -> None:
        self._kernel, self._mean, self._inducing = jax.device_put((kernel, mean, inducing))
        self.directions = np.eye(len(inducing)) if directions is None else directions
        self._basis, self._count = mean.basis, len(self.directions)
        self.inducing, self.widths = inducing, widths
        self.size = self._count + len(widths)
        # Flattening a kernel for every call of a pass would cost as much as evaluating it.
        self._flat_kernel = jax.tree.flatten(self._kernel)
        covariance = np.concatenate(list(self._crosses(inducing)))
        self.typical_variance = diagonals(covariance).mean()
        diagonals(covariance)[:] += _INDUCING_JITTER * self.typical_variance + 1e-300
        self.whitener = self.directions @ inverse_roots(covariance)

    def principal_directions(self, X: NDArray) -> NDArray:
        """The `directions` in which the features vary enough, over the rows X, to be worth keeping.

        The residual takes up the others, so the prior stays the same while each row costs less.
        """
        size = min(len(X), _ROWS_A_POINT * self._count)
        X = X[np.random.default_rng(0).choice(len(X), size, replace=False)]
        features = np.nan_to_num(self.features(X)[:, : self._count])
        variances, axes = np.linalg.eigh(features.T @ features / size)
        residual = self.at(X)[1].mean() - variances.sum()
        dropped = np.sum(self._count * variances[:-1] < _RESIDUAL_GROWTH * residual)
        return axes[:, dropped:].T @ self.directions

    def at(self, X: NDArray) -> tuple[NDArray, NDArray]:
        """The prior mean and variance at the rows, both (K, n)."""
        mean, variance = in_blocks(partial(_moments, self._kernel, self._mean), X)
        mean = mean.reshape(len(X), -1).T
        return mean, np.broadcast_to(variance, mean.shape)

    def features(self, X: NDArray, size: int = 0) -> NDArray:
        """(n, F), padded with zeros to at least `size` columns."""
        features = np.empty((len(X), max(self.size, size)))
        for first, cross in zip(range(0, len(X), _BLOCK_ROWS), self._crosses(X), strict=True):
            own = features[first : first + _BLOCK_ROWS, : self._count]
            np.matmul(cross, self.whitener.T, out=own)
        if len(self.widths):
            features[:, self._count : self.size] = self.widths * self._basis(X)
        features[:, self.size :] = 0
        return features

    def residual(self, groups: NDArray, features: NDArray) -> NDArray:
        """The residual's covariance (B, S, S) within each group of rows (B, S, d)."""
        grams, inducing_part = _grams(self._kernel, groups), features[..., : self._count]
        residual = inducing_part @ inducing_part.mT
        np.subtract(np.asarray(grams), residual, out=residual)
        return residual

    def _crosses(self, X: NDArray) -> Iterator[NDArray]:
        """k(X, Z) in blocks of rows."""
        # All blocks are sent off first, so that JAX works on the next while this one is in use.
        blocks = whole_blocks(X, _BLOCK_ROWS).reshape(-1, _BLOCK_ROWS, X.shape[1])
        crosses = [_cross(*self._flat_kernel, block, self._inducing) for block in blocks]
        for index, cross in enumerate(crosses):
            yield np.asarray(cross)[: len(X) - index * _BLOCK_ROWS]


def split_within(priors: Sequence[SplitPrior], groups: NDArray) -> tuple[NDArray, NDArray]:
    """For groups of rows (B, S, d): the residuals' covariances (L, B, S, S) and the features."""
    size, X = max(prior.size for prior in priors), groups.reshape(-1, groups.shape[-1])
    features = [prior.features(X, size).reshape(*groups.shape[:2], size) for prior in priors]
    residuals = [prior.residual(groups, own) for prior, own in zip(priors, features, strict=True)]
    if len(priors) == 1:
        return residuals[0][None], features[0][None]
    return np.stack(residuals), np.stack(features)


@partial(jax.jit, static_argnums=1)
def _cross(leaves: list[Array], structure: Any, X: Array, Z: Array) -> Array:
    return structure.unflatten(leaves).cross(X, Z)


@jax.jit
def _moments(kernel: Kernel, mean: Mean, X: Array) -> tuple[Array, Array]:
    return mean(X), kernel.diagonal(X)


def nugget_grams(kernel: Kernel, groups: Array) -> Array:
    """The kernel within each group of rows (B, S, d), with a nugget. Traceable."""
    return jax.vmap(kernel.gram)(groups) * (1 + NUGGET * jnp.eye(groups.shape[1]))


_grams = jax.jit(nugget_grams)
