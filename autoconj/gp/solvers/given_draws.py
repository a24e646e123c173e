"""f at new rows, given draws of f at the training rows under one kernel and mean."""

from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from autoconj.errors import NumericalError
from autoconj.gp.linalg import cholesky, column_squares, correlated_noise, solve_lower
from autoconj.gp.model import GP, prior_at
from autoconj.padding import in_blocks, whole_blocks


@jax.jit
def _prior_at_new_rows(model: GP, X: Array, new: Array) -> tuple[Array, Array, Array]:
    return model.mean(new), model.kernel.diagonal(new), model.kernel.cross(new, X)


@jax.jit
def _gram(model: GP, X: Array) -> Array:
    return model.kernel.gram(X)


class GivenDraws:
    """One factorisation serves all the draws `f`, (S, n) or (S, n, K)."""

    def __init__(self, model: GP, X: np.ndarray, f: np.ndarray) -> None:
        self.model, self.X = model, X
        mean, covariance = jax.device_get(prior_at(model, X))
        self.factor = cholesky(covariance)
        if np.isnan(self.factor[0, 0]):
            raise NumericalError(
                "A draw's kernel matrix cannot be factorised. Add kernels.White() to the kernel."
            )
        self.draw_shape = (len(f), *f.shape[2:])
        self.whitened = solve_lower(self.factor, np.moveaxis(f - mean, 1, 0).reshape(len(X), -1))

    def marginals(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance under each draw, both shaped as `f` with the new rows."""
        mean, prior_variance, projection = self._project(inputs)
        variance = np.maximum(prior_variance - column_squares(projection), 0)
        return mean, np.broadcast_to(variance.reshape(-1, *(1,) * (mean.ndim - 2)), mean.shape)

    def joint(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean under each draw, and the covariance between the new rows, which they share."""
        mean, _, projection = self._project(inputs)
        rows = len(inputs)
        gram = np.asarray(_gram(self.model, whole_blocks(inputs)))[:rows, :rows]
        return mean, gram - projection.T @ projection

    def sample(self, inputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One joint draw at the new rows for each draw of `f`."""
        mean, covariance = self.joint(inputs)
        noise = correlated_noise(covariance, mean.size // len(inputs), rng)
        return mean + np.moveaxis(noise.reshape(*self.draw_shape, len(inputs)), -1, 1)

    def _project(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, variance, cross = in_blocks(partial(_prior_at_new_rows, self.model, self.X), inputs)
        projection = solve_lower(self.factor, cross.T)
        offsets = (self.whitened.T @ projection).reshape(*self.draw_shape, len(inputs))
        return mean + np.moveaxis(offsets, -1, 1), variance, projection


def traceable_mixture(groups: Iterable[GivenDraws]) -> Partial:
    """The mean and variance over groups of equally many draws, as a JAX function of new rows."""
    first, *others = groups
    parts = [
        (given.model, given.factor, given.whitened.reshape(-1, *given.draw_shape))
        for given in (first, *others)
    ]
    return Partial(_mixture_moments, jax.tree.map(lambda *each: np.stack(each), *parts), first.X)


def _mixture_moments(groups: tuple[GP, Array, Array], X: Array, new: Array) -> tuple[Array, Array]:
    def marginals(group: tuple[GP, Array, Array]) -> tuple[Array, Array]:
        model, factor, whitened = group
        projection = solve_lower(factor, model.kernel.cross(new, X).T)
        means = model.mean(new) + jnp.einsum("nr,ns...->sr...", projection, whitened)
        return means, jnp.maximum(model.kernel.diagonal(new) - column_squares(projection), 0)

    means, variances = jax.lax.map(marginals, groups)
    return means.mean(axis=(0, 1)), (means.var(axis=(0, 1)).T + variances.mean(axis=0)).T
