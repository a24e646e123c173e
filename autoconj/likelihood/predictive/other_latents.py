"""Predictions with several declared latents, as averages of one-latent predictions.

The inner latent keeps the rules for one latent, and the others become its known quantities at the
nodes of a product rule. With one latent, each function here just calls the one that it is given.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from autoconj.likelihood.expectation import inner_latent
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.quadrature import hermite_rule

OneLatent = Callable[..., np.ndarray]
"""Takes a mixture, then the setting, row, y, mean and variance of each point, like `evaluate`."""

_NODES = 20  # good to 1e-4 while the integrand is at least `_NARROWEST` as wide as the rule
_NARROWEST = 0.6
_FURTHEST = 1.5  # the rule's widths by which the integrand's mean may be off its centre
_MOST_ROUNDS = 16  # A width can halve or double in each.
_POINTS_AT_ONCE = 2**18  # Bounds the memory, counting every node.
_LATTICE_STEPS = 11  # on each side, of 0.55 to 1.1 deviations: a trapezoid rule good to 1e-6


def averaged(function: OneLatent, mixture: Mixture, *points: np.ndarray) -> np.ndarray:
    """The average over the other latents of a `function` of the augmented latent."""
    if not mixture.has_named_latents:
        return function(mixture, *points)
    nodes, weights = hermite_rule(_NODES, mixture.likelihood.latents - 1)
    shape, flat = _flattened(*points)
    values = _at_nodes(function, mixture, flat, nodes[:, None], augmented=True)
    return (weights @ values).reshape(shape)


def log_averaged(
    function: OneLatent, mixture: Mixture, *points: np.ndarray, adapt: bool = True
) -> np.ndarray:
    """log E[exp(function)] over the other latents.

    An outlier is explained by values of them far from their means. So with `adapt`, the rule is
    moved and rescaled until it fits the integrand at each point.
    """
    if not mixture.has_named_latents:
        return function(mixture, *points)
    others = mixture.likelihood.latents - 1
    nodes, weights = hermite_rule(_NODES, others)
    shape, flat = _flattened(*points)
    logs, left = np.empty(len(flat[0])), np.arange(len(flat[0]))
    centre, width = np.zeros((len(left), others)), np.ones((len(left), others))
    for _ in range(_MOST_ROUNDS if adapt else 1):
        z = centre + width * nodes[:, None]
        terms = _at_nodes(function, mixture, [x[left] for x in flat], z) + np.log(weights)[:, None]
        terms += (np.log(width) + (nodes[:, None] ** 2 - z**2) / 2).sum(axis=2)
        terms[np.isnan(terms)] = -np.inf  # A formula may overflow at an outer node.
        logs[left] = special.logsumexp(terms, axis=0)
        with np.errstate(invalid="ignore"):
            shares = np.exp(terms - logs[left]).T
        shift = shares @ nodes
        spread = np.sqrt(np.maximum(shares @ nodes**2 - shift**2, 0.0))
        again = ((np.abs(shift) > _FURTHEST) | (spread < _NARROWEST)).any(axis=1)
        if not again.any():
            break
        is_beyond = np.abs(shift) > 0.9 * nodes.max()
        centre, width = centre + width * shift, width * np.where(is_beyond, 2, spread.clip(0.3))
        left, centre, width = left[again], centre[again], width[again]
    return logs.reshape(shape)


def lattice_rule(component: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (G, n, L) and weights (G, n) for the other latents of one Gaussian component.

    The nodes are multiples of powers of two, so that rows share them, and share tables at them.
    """
    mean, spread = component.mean[0], np.sqrt(component.variance[0])
    spread = np.maximum(spread, 1e-9 * np.abs(mean) + 1e-100)
    k, others = inner_latent(component.likelihood, augmented=False), mean.shape[1] - 1
    steps = np.indices((2 * _LATTICE_STEPS + 1,) * others).reshape(others, -1).T - _LATTICE_STEPS
    step = 2.0 ** np.floor(np.log2(1.1 * spread))
    f = step * (np.round(mean / step) + np.insert(steps, k, 0, axis=1)[:, None])
    squares = np.delete((f - mean) / spread, k, axis=2) ** 2
    return f, special.softmax(-squares.sum(axis=2) / 2, axis=0)


def _flattened(*points: np.ndarray) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """The shape of the points; (P,) settings, rows and y; and (P, L) means and variances."""
    *where, mean, variance = points
    shape = np.broadcast_shapes(*map(np.shape, where), mean.shape[:-1])
    last = mean.shape[-1]
    moments = [np.broadcast_to(x, (*shape, last)).reshape(-1, last) for x in (mean, variance)]
    return shape, [*(np.broadcast_to(x, shape).ravel() for x in where), *moments]


def _at_nodes(
    function: OneLatent,
    mixture: Mixture,
    points: list[np.ndarray],
    z: np.ndarray,
    augmented: bool = False,
) -> np.ndarray:
    """(G, P) values of `function`, with the other latents z (G, P, L − 1) deviations out."""
    count, size = len(points[0]), max(_POINTS_AT_ONCE // len(z), 1)
    z = np.insert(z, inner_latent(mixture.likelihood, augmented), 0.0, axis=2)
    z, values = np.broadcast_to(z, (len(z), count, z.shape[2])), np.empty((len(z), count))
    for first in range(0, count, size):
        cut = slice(first, first + size)
        setting, row, y, mean, variance = (x[cut] for x in points)
        known = {name: column[row] for name, column in mixture.known.items()}
        own = replace(mixture, mean=mean[None], variance=variance[None], known=known)
        inner = own.given_others(mean + np.sqrt(variance) * z[:, cut], augmented)
        where = np.tile(setting, len(z)), np.arange(inner.rows), np.tile(y, len(z))
        values[:, cut] = function(inner, *where, inner.mean[0], inner.variance[0]).reshape(
            len(z), -1
        )
    return values
