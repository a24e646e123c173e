"""Where the inducing points start, how far they may move, and what they cannot represent.

A point holds a valid code in each category column, and never moves along one.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq
from scipy.spatial.distance import cdist

from autoconj.approximate.weights import copies_of
from autoconj.data.dataset import Dataset
from autoconj.gp.kernels import Kernel, Periodic, Stationary
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.kernels.categorical import category_columns, category_distances
from autoconj.gp.parameters.weighted import distinct_rows

# Rows for each centre, and rounds. Even so rough a k-means scores 0.003 nats a row better
# than points on random rows.
_ROWS_A_CENTRE, _LLOYD_ROUNDS = 25, 5
# In lengthscales. At Adam's first rate a point then moves about a twentieth of one in a step.
_STEP_UNIT = 0.35
# Each category's effect uses up one inducing point. At least a fifth must be left for the rest.
_MOST_CATEGORIES_A_POINT = 0.8


def column_lengthscales(kernel: Kernel, spread: NDArray) -> NDArray:
    """The shortest distance along each column over which f varies; `spread` if none is stated."""
    shortest = np.full(len(spread), np.inf)
    for _, part in elementary_parts(kernel):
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
    column. In plain lengthscales, held-out scores are 0.014 nats a row worse.
    """
    lengths = column_lengthscales(kernel, spread)
    units = _STEP_UNIT * np.minimum(lengths, np.sqrt(lengths * spread))
    units[list(category_columns(kernel))] = 0
    return units


def covers(points: NDArray, X: NDArray) -> bool:
    """Whether every row of X is one of the points."""
    return len(distinct_rows(np.vstack([points, X]))[0]) == len(distinct_rows(points)[0])


def placed_points(
    kernel: Kernel,
    sample: Dataset,
    count: int,
    spread: NDArray,
    rng: np.random.Generator,
) -> NDArray:
    """Up to `count` weighted k-means centres of the rows, in the kernel's own metric.

    Only numeric columns are averaged. A centre keeps the categories of the row that it began at.
    """
    first, groups = distinct_rows(sample.X)
    # In order of first appearance, so that a change of units does not reorder them.
    rows, weights = (
        sample.X[np.sort(first)],
        np.bincount(groups, copies_of(sample))[np.argsort(first)],
    )
    if len(rows) <= count:
        return rows
    # Exponential waiting times, shortened by weight, order the rows as weighted draws would.
    ranks = np.argsort(rng.permutation(len(rows)))
    waits = -np.log1p(-(ranks + 0.5) / len(rows)) / weights
    order = np.argsort(waits)
    kept = order[: _ROWS_A_CENTRE * max(count, 200)]
    if len(kept) < len(rows):  # a light row that was drawn stands for those that were not
        weights = np.maximum(weights, 1 / waits[order[len(kept)]])
    rows, weights = rows[kept], weights[kept]

    categories = list(category_columns(kernel))
    is_numeric = ~np.isin(np.arange(rows.shape[1]), categories)
    origin, units = np.median(rows, axis=0), column_lengthscales(kernel, spread)
    points = is_numeric * (rows - origin) / units
    chosen, apart = rows[:count].copy(), 0.0
    for column, distance in zip(categories, category_distances(kernel, rows[0]), strict=True):
        chosen[:, column] = _with_each_category(chosen[:, column], _codes(sample, column))
        apart += distance**2 * (rows[:, column, None] != chosen[:, column])
    centres = points[:count]
    for _ in range(_LLOYD_ROUNDS):
        if categories:
            nearest = np.argmin(cdist(points, centres, "sqeuclidean") + apart, axis=1)
        else:
            nearest = vq(points, centres, check_finite=False)[0]
        totals, members = np.zeros_like(centres), np.bincount(nearest, weights, count)[:, None]
        np.add.at(totals, nearest, weights[:, None] * points)
        centres = np.divide(totals, members, out=centres.copy(), where=members > 0)
    return np.where(is_numeric, origin + units * centres, chosen)


def uncarried_categories(kernel: Kernel, sample: Dataset, points: NDArray) -> str | None:
    """A warning if these points cannot give each category an effect of its own."""
    codes = {column: _codes(sample, column) for column in category_columns(kernel)}
    total = sum(map(len, codes.values()))
    has_all = all(np.isin(own, points[:, column]).all() for column, own in codes.items())
    is_crowded = total > _MOST_CATEGORIES_A_POINT * len(points)
    if has_all and not is_crowded:
        return None
    column = max(codes, key=lambda column: len(codes[column]))
    name = column if sample.schema.columns is None else repr(sample.schema.columns[column])
    return (
        f"{len(points):,} inducing points cannot represent the {total:,} categories in X "
        f"({len(codes[column]):,} in column {name}), so the effects of categories, and their "
        f'variance, come out too small. Pass neighbours="auto" with the rows on one machine, or '
        f"inducing={total + max(total // 2, 50)}, or leave that column out."
    )


def _codes(sample: Dataset, column: int) -> NDArray:
    """Every category of a column. Those of a numeric one are known from the sample only."""
    labels = sample.schema.categories[column]
    return np.unique(sample.X[:, column]) if labels is None else np.arange(len(labels))


def _with_each_category(own: NDArray, codes: NDArray) -> NDArray:
    """The points' codes, with missing ones in place of the last repeats, if there is room."""
    missing, own = np.setdiff1d(codes, own), own.copy()
    repeats = np.setdiff1d(np.arange(len(own)), np.unique(own, return_index=True)[1])
    if 0 < len(missing) <= len(repeats):
        own[repeats[-len(missing) :]] = missing
    return own
