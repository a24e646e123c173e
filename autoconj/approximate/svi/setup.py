"""The start of a fit, worked out from a sample of the rows, on the machine that holds them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.starts import candidate_starts
from autoconj.approximate.svi.inducing import (
    cluster_centres,
    column_lengthscales,
    distinct_rows,
    relevance_change,
)
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import Rows
from autoconj.gp.kernels import Kernel
from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.parameters.scales import spread_of
from autoconj.gp.parameters.starting import start
from autoconj.runtime import entry_point

_SAMPLE_ROWS = 10_000
_CHANGE_WORTH_PLACING = 0.2


class Setup(NamedTuple):
    free: FreeParameters
    starts: list[NDArray]  # values of u to choose between
    inducing: NDArray
    units: NDArray | None  # the lengthscales that placed them; None if the user did
    covers: bool  # whether every row of the sample is an inducing point
    centre: NDArray  # of each column
    spread: NDArray


def sample_rows(rows: int, inducing: int) -> NDArray:
    """The rows to start from. They ignore the seed, so `learn=False` always means one model."""
    size = min(rows, max(_SAMPLE_ROWS, 2 * inducing))
    return np.sort(np.random.default_rng(0).choice(rows, size, replace=False))


@entry_point
def set_up(model: GP, inducing: int | NDArray, learn: bool, seed: int, sample: Dataset) -> Setup:
    free = FreeParameters(start(model, sample), learn)
    starts = candidate_starts(model, free, sample)
    spread, distinct = spread_of(sample.X), distinct_rows(sample.X)
    units = None
    if isinstance(inducing, int):
        units = column_lengthscales(free.model_at(starts[-1]).kernel, spread)
        inducing = cluster_centres(distinct, inducing, units, np.random.default_rng(seed))
    together = distinct_rows(np.concatenate([inducing, distinct]))
    covers = len(together) == len(distinct_rows(inducing))
    return Setup(free, starts, inducing, units, covers, sample.X.mean(axis=0), spread)


def placed_anew(
    rows: Rows | ClusterRows, setup: Setup, seed: int, kernel: Kernel
) -> NDArray | None:
    """Inducing points that suit `kernel`, if it weighs the columns unlike the starting one."""
    units, count = column_lengthscales(kernel, setup.spread), len(setup.inducing)
    if setup.units is None or (
        relevance_change(setup.units, units, setup.spread) < _CHANGE_WORTH_PLACING
    ):
        return None
    points = rows.apply(partial(_centres, count, units, seed), sample_rows(rows.count, count))
    return points if len(points) == count else None


def _centres(count: int, units: NDArray, seed: int, sample: Dataset) -> NDArray:
    return cluster_centres(distinct_rows(sample.X), count, units, np.random.default_rng(seed))
