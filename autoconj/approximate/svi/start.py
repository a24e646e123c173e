"""The start of a fit, worked out from a sample of the rows, on the machine that holds them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq

from autoconj.approximate.full.search import has_tight_augmentation, searched_start
from autoconj.approximate.starts import candidate_starts
from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.kernels import Kernel, Periodic, Stationary
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.model import GP
from autoconj.gp.parameters.scales import spread_of
from autoconj.runtime import entry_point

# Enough to know each column's scale to 1%.
_SAMPLE_ROWS = 10_000
# Rows for each centre, and rounds. Even so rough a k-means scores 0.003 nats a row better
# than points on random rows.
_ROWS_A_CENTRE, _LLOYD_ROUNDS = 25, 5
# In lengthscales. At Adam's first rate a point then moves about a twentieth of one in a step.
_STEP_UNIT = 0.35


class Start(NamedTuple):
    """Where the parameters and the inducing points begin, and what else the sample shows."""

    model: GP  # with starting values
    candidates: list[NDArray]  # values of u to choose between
    inducing: NDArray
    covers_rows: bool  # whether every row of the sample is an inducing point
    tight_augmentation: bool
    centre: NDArray  # of each column
    spread: NDArray


def sample_rows(rows: int, inducing: int) -> NDArray:
    """The rows to start from. They ignore the seed, so `learn=False` always means one model."""
    size = min(rows, max(_SAMPLE_ROWS, 2 * inducing))
    return np.sort(np.random.default_rng(0).choice(rows, size, replace=False))


@entry_point
def start_from(
    model: GP, inducing: int | NDArray, learn: bool, seed: int, sample: Dataset
) -> Start:
    """`inducing` is a number of points to place, or the points."""
    free = FreeParameters(searched_start(model, sample, learn, is_dense=True), learn)
    candidates = candidate_starts(model, free, sample)
    centre, spread, distinct = sample.X.mean(axis=0), spread_of(sample.X), distinct_rows(sample.X)
    if isinstance(inducing, int):
        units = column_lengthscales(free.model_at(candidates[-1]).kernel, spread)
        inducing = cluster_centres(distinct, inducing, units, np.random.default_rng(seed))
    together = distinct_rows(np.concatenate([inducing, distinct]))
    covers_rows = len(together) == len(distinct_rows(inducing))
    is_tight = has_tight_augmentation(free.model.likelihood, sample.obs)
    return Start(free.model, candidates, inducing, covers_rows, is_tight, centre, spread)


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
    return _STEP_UNIT * np.minimum(lengths, np.sqrt(lengths * spread))


def distinct_rows(X: NDArray) -> NDArray:
    """In order of first appearance, so that a change of units does not reorder them."""
    packed = np.ascontiguousarray(X + 0.0).view(np.dtype((np.void, X.itemsize * X.shape[1])))
    return X[np.sort(np.unique(packed.ravel(), return_index=True)[1])]


def cluster_centres(rows: NDArray, count: int, units: NDArray, rng: np.random.Generator) -> NDArray:
    """Up to `count` k-means centres of distinct rows, with distances measured in `units`."""
    if len(rows) <= count:
        return rows
    rows = rows[rng.permutation(len(rows))[: _ROWS_A_CENTRE * max(count, 200)]]
    origin = np.median(rows, axis=0)
    points = (rows - origin) / units
    centres = points[:count]
    for _ in range(_LLOYD_ROUNDS):
        nearest = vq(points, centres, check_finite=False)[0]
        totals = np.zeros_like(centres)
        np.add.at(totals, nearest, points)
        members = np.bincount(nearest, minlength=len(centres))[:, None]
        centres = np.where(members > 0, totals / np.maximum(members, 1), centres)
    return origin + units * centres
