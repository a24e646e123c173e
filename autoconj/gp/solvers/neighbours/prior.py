"""The prior as two independent parts: features of the inducing points, and a residual."""

from collections.abc import Sequence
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
from autoconj.padding import in_blocks, repeat_last

# The residual takes up whatever this noise on the inducing values loses, so it can be generous.
_INDUCING_JITTER = 1e-6
# Above the rounding in k − featuresᵀ·features, as a share of the prior variance.
NUGGET = 1e-10
# As in `in_blocks`, so that both share a compilation. A block's features stay in the cache.
_BLOCK_ROWS = 256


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

    The first M features are k(x, Z), whitened. The others are the mean's basis functions times
    `widths`, the prior deviations of the errors in its coefficients.
    """

    def __init__(self, kernel: Kernel, mean: Mean, inducing: NDArray, widths: NDArray) -> None:
        self._kernel, self._mean, self._inducing = jax.device_put((kernel, mean, inducing))
        self._basis, self._count = mean.basis, len(inducing)
        self.inducing, self.widths = inducing, widths
        self.size = len(inducing) + len(widths)
        # Flattening a kernel for every call of a pass would cost as much as evaluating it.
        self._flat_kernel = jax.tree.flatten(self._kernel)
        covariance = in_blocks(lambda X: _cross(*self._flat_kernel, X, self._inducing), inducing)
        self.typical_variance = diagonals(covariance).mean()
        diagonals(covariance)[:] += _INDUCING_JITTER * self.typical_variance + 1e-300
        self.whitener = inverse_roots(covariance)

    def at(self, X: NDArray) -> tuple[NDArray, NDArray]:
        """The prior mean and variance at the rows, both (K, n)."""
        mean, variance = in_blocks(partial(_moments, self._kernel, self._mean), X)
        mean = mean.reshape(len(X), -1).T
        return mean, np.broadcast_to(variance, mean.shape)

    def features(self, X: NDArray, size: int = 0) -> NDArray:
        """(n, F), padded with zeros to at least `size` columns."""
        features = np.empty((len(X), max(self.size, size)))
        # All blocks are sent off first, so that JAX works on the next while this one is whitened.
        blocks = repeat_last(X, len(X) + -len(X) % _BLOCK_ROWS).reshape(-1, _BLOCK_ROWS, X.shape[1])
        crosses = [_cross(*self._flat_kernel, block, self._inducing) for block in blocks]
        for first, cross in zip(range(0, len(X), _BLOCK_ROWS), crosses, strict=True):
            own = features[first : first + _BLOCK_ROWS, : self._count]
            np.matmul(np.asarray(cross)[: len(own)], self.whitener.T, out=own)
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


def split_within(priors: Sequence[SplitPrior], X: NDArray, rows: NDArray) -> tuple[NDArray, ...]:
    """For groups of rows (B, S): the residuals' covariances (L, B, S, S) and features (L, B, S, F).

    A row that is named several times has its features worked out once.
    """
    size = max(prior.size for prior in priors)
    distinct, places = np.unique(rows, return_inverse=True)
    features = np.empty((len(priors), *rows.shape, size))
    for prior, own in zip(priors, features, strict=True):
        prior.features(X[distinct], size).take(places.reshape(rows.shape), 0, own, mode="clip")
    residuals = [prior.residual(X[rows], own) for prior, own in zip(priors, features, strict=True)]
    return residuals[0][None] if len(priors) == 1 else np.stack(residuals), features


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
