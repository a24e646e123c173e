"""Quadrature rules for a Gaussian times a function with one sharp feature, row by row.

Gauss-Hermite misses a kink, and anything narrower than the Gaussian. These rules put nodes on both
scales. All positions are in standard deviations from the Gaussian's mean, nodes on the first axis.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e, legendre
from scipy.special import expit, ndtri
from scipy.stats import qmc


class Resolution(NamedTuple):
    """The spacing of nodes far from the feature, and how many go to each scale."""

    step: float
    uniform: int
    graded: int


COARSE = Resolution(step=1.1, uniform=10, graded=5)  # 20 nodes, for the inner loops of a fit
FINE = Resolution(step=0.6, uniform=28, graded=22)  # 72 nodes, for values that are reported
# 40 nodes, as good as FINE for an interval's probability, which has no kink and is costly.
SMOOTH = Resolution(step=0.6, uniform=24, graded=8)

_PRIOR_EDGES = (-9.0, -5.0, -2.5, 0.0, 2.5, 5.0, 9.0)  # The Gaussian has no mass beyond 9.
_PANEL_NODES = 8  # enough for a panel a few standard deviations wide

# Panels that check their own accuracy, by the last coefficients of a Legendre series.
PANEL_SIZE = 16  # a degree at which one panel holds the body of a smooth peak
LOBATTO = (1 - np.cos(np.linspace(0, np.pi, PANEL_SIZE))) / 2
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * LOBATTO - 1, PANEL_SIZE - 1))


def along_first_axis(values: np.ndarray | tuple[float, ...], like: Array) -> np.ndarray:
    """`values` shaped to broadcast in front of `like`."""
    return np.reshape(values, (-1,) + (1,) * like.ndim)


@cache
def _graded_table(resolution: Resolution) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule in t for offsets ±softplus(t): geometric near 0 and uniform far away."""
    step, uniform, graded = resolution
    t = step * (np.arange(-graded - 80, uniform) + 0.5)
    offsets, widths = np.logaddexp(0.0, t), expit(t)
    # The innermost node stands for the whole geometric series beneath it.
    offsets[80] = np.average(offsets[:81], weights=widths[:81])
    widths[80] = widths[:81].sum()
    offsets, widths = offsets[80:], widths[80:]
    return np.concatenate([-offsets[::-1], offsets]), np.concatenate([widths[::-1], widths])


def graded_rule(
    feature: Array, resolution: Resolution, second: Array | None = None
) -> tuple[Array, Array]:
    """Nodes and weights for E[F(z)], z ~ N(0, 1), that crowd in on `feature` from both sides.

    With a `second` feature above the first, Gauss-Legendre nodes fill the gap between them.
    """
    step, uniform, graded = resolution
    table, table_widths = _graded_table(resolution)
    reach = step * uniform / 2
    feature = jnp.clip(feature, -reach, reach)
    first = jnp.round((reach - feature) / step).astype(jnp.int32)
    index = first + along_first_axis(np.arange(uniform + 2 * graded, dtype=np.int32), feature)
    offsets, widths = (jnp.take(x, index, mode="clip") for x in (table, table_widths))
    nodes = feature + offsets
    if second is not None:
        gap = jnp.clip(second, -reach, reach) - feature
        points, shares = (along_first_axis(x, gap) for x in legendre.leggauss(uniform + 4))
        nodes = jnp.concatenate([nodes + gap * (offsets > 0), feature + gap * (1 + points) / 2])
        widths = jnp.concatenate([widths, gap * shares / (2 * step)])
        # The gap pushes some nodes out to where they have no weight, and F might overflow.
        widths = jnp.where(nodes > reach + step, 0.0, widths)
        nodes = jnp.minimum(nodes, reach + step)
    weights = widths * jnp.exp(-0.5 * nodes**2)
    weights = weights / weights.sum(0)
    # Exact first and second moments keep the gradient in the variance right as that tends to 0.
    nodes = nodes - (weights * nodes).sum(0)
    return nodes / jnp.sqrt((weights * nodes**2).sum(0)), weights


@cache
def hermite_rule(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite product rule for N(0, I): (G, dimensions) nodes and (G,) weights.

    One dimension has `count` nodes. More have fewer each, as their number multiplies.
    """
    each = max(round(count ** (2 / (dimensions + 1)) * (1 + (dimensions > 1) / 3)), 3)
    points, weights = hermite_e.hermegauss(each)
    index = np.indices((each,) * dimensions).reshape(dimensions, -1).T
    return points[index], (weights / weights.sum())[index].prod(axis=1)


def count_rule(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct counts in each panel, and the map from their probabilities to a Legendre series."""
    offsets = np.arange(PANEL_SIZE) + np.round((lengths[:, None] - PANEL_SIZE) * LOBATTO)
    points, weights = legendre.leggauss(PANEL_SIZE // 2)
    x = (2 * offsets[..., None] + 1 + points) / lengths[:, None, None] - 1
    return offsets, np.linalg.inv(weights / 2 @ legendre.legvander(x, PANEL_SIZE - 1))


def bisect(is_below: Callable[[Array], Array], middle: Array, reach: float, steps: int) -> Array:
    """The point within `reach` of `middle` at which `is_below` turns false."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, move = state
        return point + jnp.where(is_below(point), move, -move), move / 2

    return jax.lax.fori_loop(0, steps, halve, (middle, jnp.asarray(reach / 2)))[0]


def find_mode(log_integrand: Callable[[Array], Array], like: Array) -> Array:
    """Where the slope changes sign, to about 1e-10, within 1e10 of 0."""

    def rises(t: Array) -> Array:
        slope = jax.jvp(log_integrand, (jnp.sinh(t),), (jnp.ones_like(t),))[1]
        return jnp.where(jnp.isnan(slope), t < 0, slope > 0)

    return jnp.sinh(bisect(rises, jnp.zeros_like(like), reach=24.0, steps=38))


def _edges_around(log_integrand: Callable[[Array], Array], anchors: Array) -> Array:
    """Panel edges on each side of each anchor, from where the integrand bends to where it ends."""
    sides = along_first_axis((-1.0, 1.0), anchors)
    drops = np.reshape((0.5, 30.0), (2,) + (1,) * sides.ndim)
    top = log_integrand(anchors)

    def is_short(log_distance: Array) -> Array:
        return jnp.abs(log_integrand(anchors + sides * jnp.exp(log_distance)) - top) < drops

    middle = jnp.full((2, 2, *anchors.shape), -10.0)
    near, far = bisect(is_short, middle, reach=13.0, steps=10)
    between = near + along_first_axis((0.0, 0.2, 0.4, 0.6, 0.8, 1.0), near) * (far - near)
    distances = jnp.exp(jnp.concatenate([near[None] - 1.8, between]))
    return jnp.concatenate([anchors, (anchors + sides * distances).reshape(-1, *anchors.shape[1:])])


def panel_rule(log_integrand: Callable[[Array], Array], features: Array) -> tuple[Array, Array]:
    """Nodes and log weights for ∫ exp(log_integrand(z)) dz, a Gaussian times a likelihood.

    Its mass may lie under the Gaussian, at one of the likelihood's `features` (on the first axis)
    or at a mode between them, so Gauss-Legendre panels are fitted to all of these.
    """
    feature = features[0]
    anchors = jnp.stack([find_mode(log_integrand, feature), *jnp.clip(features, -1e10, 1e10)])
    prior = along_first_axis(_PRIOR_EDGES, feature) + jnp.zeros_like(feature)
    edges = jnp.sort(jnp.concatenate([prior, _edges_around(log_integrand, anchors)]), axis=0)
    half = (edges[1:] - edges[:-1]) / 2
    points, weights = legendre.leggauss(_PANEL_NODES)
    nodes = edges[:-1] + half * along_first_axis(1 + points, half)
    log_weights = jnp.log(half) + along_first_axis(np.log(weights), half)
    return nodes.reshape(-1, *feature.shape), log_weights.reshape(-1, *feature.shape)


@cache
def normal_points(count: int, dimensions: int) -> np.ndarray:
    """Fixed quasi-random N(0, I) points: `count` of them, rounded up to a power of two.

    Their number does not grow with `dimensions`, so an integral over K latents costs O(K). Means,
    variances and third moments are exact, and so are covariances up to `count` / 2 dimensions.
    """
    exponent = int(np.ceil(np.log2(count // 2)))
    if 2**exponent >= 4 * dimensions:
        uniform = qmc.Sobol(dimensions, seed=0).random_base2(exponent)
    else:
        # So few Sobol points would make some coordinates near copies of others.
        uniform = qmc.LatinHypercube(dimensions, scramble=False, seed=0).random(2**exponent)
    left, _, right = np.linalg.svd(ndtri(uniform), full_matrices=False)
    half = left @ right  # the nearest points whose coordinates are as uncorrelated as can be
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])
