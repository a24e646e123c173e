"""Coordinates in which the nearest rows are the most correlated ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.gp.solvers.neighbours.batches import diagonals

# Steps along a column at which the kernel is probed, in spreads, up to half an even range. They
# stay among the rows, since beyond them the inducing points miss everything.
_PROBES = np.concatenate([[0.0, 0.0], np.geomspace(1e-7, np.sqrt(3), 30)])
# Categories that are less correlated than this count as no further apart.
_UNRELATED = 1e-3
# The metric matches the kernel at the distance of about the eighth nearest row.
_MATCHED_RANK = 8
# A category's code turns four circles at these unrelated rates. That puts any two of a thousand
# categories about equally far apart, in eight coordinates rather than a thousand.
_TURNS = 2 * np.pi * np.sqrt([2.0, 3.0, 7.0, 13.0])


class Metric(NamedTuple):
    """Each column is divided by its scale. In a category column, unequal values are 1 apart."""

    scales: NDArray
    categories: tuple[int, ...] = ()

    def points(self, X: NDArray) -> NDArray:
        """Rows (..., d) as points between which distances are Euclidean."""
        # Distances must not overflow. A row this far out gets the prior from any neighbours.
        points = np.clip(X / self.scales, -1e150, 1e150)
        if not self.categories:
            return points
        parts = [np.delete(points, self.categories, axis=-1)]
        for column in self.categories:
            angles = X[..., column, None] * _TURNS
            radius = 1 / (self.scales[column] * np.sqrt(2 * len(_TURNS)))
            parts += [radius * np.cos(angles), radius * np.sin(angles)]
        return np.concatenate(parts, axis=-1)


def kernel_scales(grams: Callable[[NDArray], NDArray], groups: NDArray, unit: Metric) -> NDArray:
    """For each column, the step over which f changes as much as it does between nearby rows.

    Dividing by these makes the nearest rows the most correlated, whatever the kernel is built of.
    `groups` are (B, S, d) sets of nearby rows, `grams` gives the kernel on that shape, and `unit`
    holds each column's spread.
    """
    count, size, width = groups.shape
    spread, categories = unit.scales, list(unit.categories)
    steps = np.pad(_PROBES, (0, size - len(_PROBES)))[:, None]
    inward = np.where(groups[0, 0] > groups.mean(axis=(0, 1)), -spread, spread)
    probes = groups[0, 0] + steps * np.diag(inward)[:, None, :]
    batches = np.resize(probes, (-(-width // count), *groups.shape))
    curves = np.concatenate([_semivariances(grams(batch))[:, 0] for batch in batches])[:width]
    white = curves[0, 1]
    nearby = grams(groups)
    between, sill = _semivariances(nearby) - white, diagonals(nearby).mean() - white
    # Copies of a row say nothing of distance. Rounding alone leaves them this far apart.
    between[between <= 1e-9 * between.max()] = np.inf
    level = np.median(np.sort(between, axis=-1)[..., _MATCHED_RANK]) / 2
    curves = np.maximum.accumulate(curves[:, 2 : len(_PROBES)] - white, axis=1)
    if not np.isfinite(level):
        level = curves.max() / 2
    if not level > 0:
        return spread
    logs, log_steps = np.log(np.maximum(curves / level, 1e-12)), np.log(_PROBES[2:])
    # A curve that stays below the level goes on as a parabola.
    reached = np.array([np.interp(0, curve, log_steps) - min(curve[-1], 0) / 2 for curve in logs])
    if categories:
        # Any step changes the category. Its distance is the one at which an exponential kernel has
        # fallen as far, or an RBF if that is further.
        falls = np.append(curves[categories, -1], level) / max(sill, 2 * level)
        distances = -np.log1p(-np.clip(falls, 1e-15, 1 - _UNRELATED))
        relative = np.log(distances[:-1] / distances[-1])
        reached[categories] = -np.maximum(relative, relative / 2)
    return spread * np.exp(reached)


def _semivariances(grams: NDArray) -> NDArray:
    variances = diagonals(grams)
    return (variances[:, :, None] + variances[:, None, :]) / 2 - grams
