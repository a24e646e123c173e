"""The start of a fit, worked out from a sample of the rows, on the machine that holds them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.search import has_tight_augmentation, searched_start
from autoconj.approximate.starts import candidate_starts
from autoconj.approximate.svi.placement import cluster_centres, column_lengthscales, distinct_rows
from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.parameters.scales import spread_of
from autoconj.runtime import entry_point

# Enough to know each column's scale to 1%.
_SAMPLE_ROWS = 10_000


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
