"""The neighbours' marginals at new rows in JAX, for `jit`, `grad` and `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpy.typing import NDArray

from autoconj.gp.kernels import Kernel
from autoconj.gp.means import Mean
from autoconj.gp.solvers.neighbours.batches import SMALLEST_PRECISION
from autoconj.gp.solvers.neighbours.prior import NUGGET, FeaturePosterior
from autoconj.likelihood.sites import Sites

# Rows at once. Each holds its neighbours' features, about 100 kB.
_BATCH_ROWS = 64


class TracedPosterior(NamedTuple):
    """The arrays of a `NeighbourPredictor` and of its `SplitPrior`."""

    kernel: Kernel
    mean: Mean
    X: Any
    sites: Sites  # (K, n + 1): the last is empty, for neighbour −1
    inducing: Any
    whitener: Any
    widths: Any
    features: FeaturePosterior
    widening: Any


def traced_marginals(
    search: Callable[[NDArray], NDArray], count: int, posterior: TracedPosterior, X: Array
) -> tuple[Array, Array]:
    """The mean and variance of f at each row. Derivatives hold the choice of neighbours."""

    # Callbacks run on XLA's threads, where float64 is off, so the rows cross as raw words.
    def on_host(words: NDArray) -> NDArray:
        rows = np.ascontiguousarray(words).view(np.float64)[..., 0]
        found = search(np.nan_to_num(rows).reshape(-1, rows.shape[-1]))
        return found.reshape(*rows.shape[:-1], count).astype(np.int32)

    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(X), jnp.uint32)
    numbers = jax.ShapeDtypeStruct((len(X), count), jnp.int32)
    near = jax.pure_callback(on_host, numbers, words, vmap_method="expand_dims")
    posterior = jax.tree.map(jnp.asarray, posterior)
    offset, variance = jax.lax.map(partial(_at_row, posterior), (X, near), batch_size=_BATCH_ROWS)
    level = posterior.mean(X)
    return level + offset.reshape(level.shape), posterior.widening * variance.reshape(level.shape)


def _at_row(posterior: TracedPosterior, row_and_near: tuple[Array, Array]) -> tuple[Array, Array]:
    """The mean of f less its prior mean, and its variance, both (K,)."""
    (row, near), kernel = row_and_near, posterior.kernel
    row, theirs = row[None], posterior.X[near]
    own_part, their_part = (
        kernel.cross(X, posterior.inducing) @ posterior.whitener.T for X in (row, theirs)
    )
    among = kernel.gram(theirs) * (1 + NUGGET * jnp.eye(len(near))) - their_part @ their_part.T
    across = kernel.cross(row, theirs)[0] - their_part @ own_part[0]
    alone = kernel.diagonal(row)[0] * (1 + NUGGET) - jnp.sum(own_part**2)
    if len(posterior.widths):
        own_part = jnp.hstack([own_part, posterior.widths * posterior.mean.basis(row)])
        their_part = jnp.hstack([their_part, posterior.widths * posterior.mean.basis(theirs)])

    def for_latent(sites: Sites, features: FeaturePosterior) -> tuple[Array, Array]:
        root = jnp.sqrt(jnp.maximum(sites.precision, SMALLEST_PRECISION))
        lower = jnp.linalg.cholesky(jnp.eye(len(near)) + root[:, None] * among * root)
        projection = solve_triangular(lower, root * across, lower=True)
        weights = solve_triangular(lower.T, projection)
        unexplained = own_part[0] - (root * weights) @ their_part
        mean = weights @ (sites.shift / root) + unexplained @ features.mean
        remaining = jnp.maximum(alone - projection @ projection, 0)
        return mean, remaining + jnp.sum((features.root @ unexplained) ** 2)

    sites = Sites(*(part[:, near] for part in posterior.sites))
    return jax.vmap(for_latent)(sites, posterior.features)
