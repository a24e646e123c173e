"""Conditioning on sites when K is replaced by a sketch: its diagonal, and its columns at m rows.

This is FITC (Snelson and Ghahramani, 2006). It costs O(n·m²) and runs in float32, so it serves
only to steer proposals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.linalg import JITTER, inverse_root, product
from autoconj.likelihood.sites import Sites

SKETCH_DTYPE = jnp.float32
# At a fifth of the rows a gradient costs about half a factorisation, and less beyond 800.
_ROWS_A_LANDMARK, _MOST_LANDMARKS = 5, 160


class Sketched(NamedTuple):
    """The sketch times sites: α and the mean, and the log evidence's derivatives."""

    weights: Array
    mean: Array
    by_cross: Array
    by_diagonal: Array


def landmarks_of(covariance: NDArray) -> NDArray:
    """Rows picked in turn for the most variance that those before leave unexplained."""
    count = min(max(len(covariance) // _ROWS_A_LANDMARK, 2), _MOST_LANDMARKS)
    left, columns = covariance.diagonal().copy(), np.zeros((count, len(covariance)))
    chosen = np.zeros(count, int)
    for index in range(count):
        # Of rows that tie up to rounding the first is taken, so units do not change the choice.
        row = chosen[index] = np.argmax(left >= (1 - 1e-6) * left.max())
        columns[index] = (covariance[row] - columns[:, row] @ columns) / np.sqrt(left[row])
        left -= columns[index] ** 2
    return chosen


def condition_sketch(
    cross: Array, diagonal: Array, landmarks: Array, prior_mean: Array, sites: Sites
) -> Sketched:
    """`cross` (n, m) holds K's columns at the landmarks. Products take its dtype."""
    about_mean = sites.shift - sites.precision * prior_mean
    prior, precision, shift = (
        vector.astype(cross.dtype) for vector in (diagonal, sites.precision, about_mean)
    )
    identity = jnp.eye(len(landmarks), dtype=cross.dtype)
    # Rounding in a factorisation grows with the root of its size.
    jitter = JITTER["float32"] * len(landmarks) ** 0.5 * jnp.mean(prior)
    whitener = inverse_root(cross[landmarks] + jitter * identity)
    features = product(cross, whitener.T)
    # What the features leave of a row's variance is noise of its own, which blurs its site.
    unexplained = jnp.maximum(prior - jnp.sum(features**2, axis=1), 0)
    blur = 1 + precision * unexplained
    precision, shift = precision / blur, shift / blur
    root = inverse_root(identity + product(features.T, precision[:, None] * features))
    covariance = root.T @ root
    coefficients = covariance @ (shift @ features)
    explained, spread = features @ coefficients, product(features, covariance)
    weights = shift - precision * explained
    by_row = weights**2 - precision + precision**2 * jnp.sum(spread * features, axis=1)
    by_features = weights[:, None] * coefficients - precision[:, None] * spread
    by_cross = product(by_features - by_row[:, None] * features, whitener)
    by_own = -0.5 * whitener.T @ product(features.T, by_cross)
    mean = prior_mean + explained + unexplained * weights
    by_diagonal = 0.5 * by_row.astype(float)
    return Sketched(weights.astype(float), mean, by_cross.at[landmarks].add(by_own), by_diagonal)
