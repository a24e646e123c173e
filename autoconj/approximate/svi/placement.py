"""Where the inducing points start, and the units in which they move."""

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq
from scipy.spatial.distance import cdist

from autoconj.gp.kernels import Kernel, Periodic
from autoconj.gp.kernels.stationary import Stationary

# A rough k-means is enough for a start: so many rows for each centre, and so many rounds.
_ROWS_A_CENTRE, _LLOYD_ROUNDS = 25, 5
# In lengthscales. At Adam's first rate a point then moves about a twentieth of one in a step.
_STEP_UNIT = 0.35


def column_lengthscales(kernel: Kernel, spread: NDArray) -> NDArray:
    """The shortest distance along each column over which f varies; `spread` if none is stated."""
    shortest = np.full(len(spread), np.inf)
    for part in jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, Stationary)):
        if isinstance(part, Stationary):
            own = part.lengthscale.value
            if isinstance(part, Periodic):
                own = np.minimum(own, 1.0) * part.period.value / (2 * np.pi)
            columns = np.arange(len(spread)) if part.columns is None else np.array(part.columns)
            shortest[columns] = np.minimum(shortest[columns], own)
    return np.where(shortest < np.inf, shortest, spread)


def step_units(kernel: Kernel, spread: NDArray) -> NDArray:
    """The unit of an inducing point's steps along each column.

    It lags a lengthscale that outgrows the data, or the points would leave the data along that
    column. In plain lengthscales, held-out scores are 0.015 nats a row worse.
    """
    lengths = column_lengthscales(kernel, spread)
    return _STEP_UNIT * np.minimum(lengths, np.sqrt(lengths * spread))


def distinct_rows(X: NDArray) -> NDArray:
    """In order of first appearance, so that a change of units does not reorder them."""
    packed = np.ascontiguousarray(X + 0.0).view(np.dtype((np.void, X.itemsize * X.shape[1])))
    return X[np.sort(np.unique(packed.ravel(), return_index=True)[1])]


def cluster_centres(rows: NDArray, count: int, units: NDArray, rng: np.random.Generator) -> NDArray:
    """Up to `count` k-means++ centres of distinct rows, with distances measured in `units`."""
    if len(rows) <= count:
        return rows
    rows = rows[rng.permutation(len(rows))[: _ROWS_A_CENTRE * max(count, 200)]]
    origin = np.median(rows, axis=0)
    points = (rows - origin) / units
    centres = points[_spread_out(points, count, rng)]
    for _ in range(_LLOYD_ROUNDS):
        nearest = vq(points, centres, check_finite=False)[0]
        totals = np.zeros_like(centres)
        np.add.at(totals, nearest, points)
        members = np.bincount(nearest, minlength=len(centres))[:, None]
        centres = np.where(members > 0, totals / np.maximum(members, 1), centres)
    return origin + units * centres


def _spread_out(points: NDArray, count: int, rng: np.random.Generator) -> list[int]:
    """k-means++ seeding. SciPy's measures against every centre anew, at `count` times the cost."""
    chosen, squared = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        squared = np.minimum(squared, cdist(points[chosen[-1:]], points, "sqeuclidean")[0])
        if not squared.any():
            break
        chosen.append(rng.choice(len(points), p=squared / squared.sum()))
    return chosen
