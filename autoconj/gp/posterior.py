"""A Gaussian posterior over the whole function, in the one form that every method hands over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.model import GP


class GaussianPosterior(NamedTuple):
    """With k = k(inputs, x): mean m(x) + kᵀ·weights, variance k(x, x) − ‖shrink·k‖² + ‖spread·k‖².

    `inputs` is (M, d), `weights` (M,), `shrink` (M, M) and `spread` (R, M), where R may be 0.
    With K latent functions `weights` is (M, K) and `spread` (K, R, M). Keeping factors, rather
    than their product, keeps small variances accurate.
    """

    inputs: Array | NDArray
    weights: Array | NDArray
    shrink: Array | NDArray
    spread: Array | NDArray

    def _projections(self, model: GP, X: Array | NDArray) -> tuple[Array, Array, Array]:
        cross = model.kernel.cross(X, self.inputs)
        return model.mean(X) + cross @ self.weights, self.shrink @ cross.T, self.spread @ cross.T

    def marginals(self, model: GP, X: Array | NDArray) -> tuple[Array, Array]:
        """The mean and variance of f at each row: (n,) or (n, K)."""
        mean, removed, added = self._projections(model, X)
        remaining = jnp.maximum(model.kernel.diagonal(X) - jnp.sum(removed**2, axis=0), 0)
        return mean, (remaining + jnp.sum(added**2, axis=-2)).T

    def joint(self, model: GP, X: Array | NDArray) -> tuple[Array, Array]:
        """The mean, (n,) or (n, K), and covariance, (n, n) or (K, n, n), of f at the rows."""
        mean, removed, added = self._projections(model, X)
        return mean, model.kernel.gram(X) - removed.T @ removed + added.mT @ added
