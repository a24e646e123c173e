"""Summaries of weighted rows, in which a whole weight counts as that many copies."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from autoconj.likelihood.observations import WEIGHT, weights_of


def merged(X: NDArray, obs: Mapping[str, NDArray]) -> tuple[NDArray, dict[str, NDArray]]:
    """The distinct rows of X and `obs` together, sorted by y first, with their total weights."""
    others = sorted(obs.keys() - {"y", WEIGHT})
    rows, group = distinct_rows(np.column_stack([X, *(obs[name] for name in [*others, "y"])]))
    weights = np.bincount(group, np.broadcast_to(weights_of(obs), len(X)))
    return X[rows], {name: values[rows] for name, values in obs.items()} | {WEIGHT: weights}


def distinct_rows(table: NDArray) -> tuple[NDArray, NDArray]:
    """The numbers of the distinct rows, sorted by the last column first, and each row's rank."""
    order = np.lexsort(table.T)
    is_new = np.append(True, np.any(table[order[1:]] != table[order[:-1]], axis=1))
    return order[is_new], (np.cumsum(is_new) - 1)[np.argsort(order)]


def median_of(values: NDArray, weights: NDArray) -> float:
    """The median. It changes continuously with the weights."""
    order = np.argsort(values, kind="stable")
    values, edges = values[order], np.append(0, np.cumsum(weights[order]))
    # The mean over the middle unit of weight: one row, or half of each of two.
    middle, half = edges[-1] / 2, min(1.0, weights.mean()) / 2
    shares = np.diff(np.clip(edges, middle - half, middle + half)) / (2 * half)
    values, shares = values[shares > 0], shares[shares > 0]
    return float(values[0] + shares @ (values - values[0]))  # exact if the values are tied


def tamed(values: NDArray, weights: NDArray | None = None) -> NDArray:
    """`values` with gross outliers pulled in, so that their mean and spread describe the bulk."""
    weights = np.ones(len(values)) if weights is None else weights
    middle = median_of(values, weights)
    distances = np.abs(values - middle)
    if not np.any(apart := distances > 0):
        return values
    # Ten median deviations are 6.7 standard deviations of a normal, which is left untouched.
    reach = 10 * (median_of(distances, weights) or median_of(distances[apart], weights[apart]))
    return np.clip(values, middle - reach, middle + reach)


def spread_of(values: NDArray, weights: NDArray | None = None) -> NDArray:
    """Standard deviations down the rows. A constant has none, so its size stands in, or else 1."""
    size, shifted = np.abs(values[0]), values - values[0]
    squares = (shifted - np.average(shifted, axis=0, weights=weights)) ** 2
    deviation = np.sqrt(np.average(squares, axis=0, weights=weights))
    return np.where(deviation > 1e-14 * size, deviation, np.where(size > 0, size, 1.0))
