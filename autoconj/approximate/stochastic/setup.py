"""The start of a fit, worked out from a sample of the rows, on the machine that holds them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.starts import candidate_starts
from autoconj.approximate.stochastic.inducing import (
    cluster_centres,
    column_lengthscales,
    distinct_rows,
)
from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.model import GP
from autoconj.gp.scales import spread_of
from autoconj.gp.starting import start
from autoconj.runtime import entry_point

_SAMPLE_ROWS = 10_000


class Setup(NamedTuple):
    free: FreeParameters
    starts: list[NDArray]  # values of u to choose between
    inducing: NDArray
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
    if isinstance(inducing, int):
        units = column_lengthscales(free.model_at(starts[-1]).kernel, spread)
        inducing = cluster_centres(distinct, inducing, units, np.random.default_rng(seed))
    together = distinct_rows(np.concatenate([inducing, distinct]))
    covers = len(together) == len(distinct_rows(inducing))
    return Setup(free, starts, inducing, covers, sample.X.mean(axis=0), spread)
