"""The start of a fit, worked out from a sample of the rows, on the machine that holds them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.full.search import has_tight_augmentation, searched_start
from autoconj.approximate.readings import one_at_a_time
from autoconj.approximate.starts import candidate_starts
from autoconj.approximate.svi.inducing_points import (
    covers,
    placed_points,
    uncarried_categories,
)
from autoconj.approximate.weights import WeightedDraws, copies_of, reweighted_sample
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import Rows
from autoconj.gp.free import FreeParameters
from autoconj.gp.latents import Latent
from autoconj.gp.model import GP
from autoconj.gp.parameters.weighted import spread_of
from autoconj.gp.solvers import stack_latents
from autoconj.likelihood.observations import is_censored
from autoconj.runtime import entry_point

# Enough to know each column's scale to 1%.
_SAMPLE_ROWS = 10_000


class Start(NamedTuple):
    """Where the parameters and the inducing points begin, and what else the sample shows."""

    model: GP  # with starting values
    candidates: list[NDArray]  # values of u to choose between
    inducing: NDArray  # (M, d), or (L, M, d) for L latents with a kernel each
    covers_rows: bool  # whether every row of the sample is an inducing point
    uncarried: str | None  # a warning, if there are too few points for the categories
    augmented: tuple[bool, ...]  # for each named latent, whether its augmented bound is tight
    censored: bool
    centre: NDArray  # of each column
    spread: NDArray


def sample_rows(rows: int, inducing: int) -> NDArray:
    """The rows to start from. They ignore the seed, so `learn=False` always means one model."""
    size = min(rows, max(_SAMPLE_ROWS, 2 * inducing))
    return np.sort(np.random.default_rng(0).choice(rows, size, replace=False))


class Sample:
    """`sample_rows`, or as many rows drawn by their `weights`."""

    def __init__(self, rows: Rows | ClusterRows, weights: NDArray | None, inducing: int) -> None:
        self._rows, self._numbers, self._threshold = rows, sample_rows(rows.count, inducing), 0.0
        if weights is not None:
            draws = WeightedDraws(weights, len(self._numbers))
            self._numbers, self._threshold = draws.draw(np.random.default_rng(0)), draws.threshold

    def apply(self, function: Callable[[Dataset], Any] = lambda data: data) -> Any:
        """`function` of the sample, on the machine that holds it."""
        threshold, share = self._threshold, len(self._numbers) / self._rows.count
        return self._rows.apply(
            lambda data: function(reweighted_sample(data, threshold, share)), self._numbers
        )


@entry_point
def start_from(
    model: GP, inducing: int | NDArray, learn: bool, seed: int, sample: Dataset
) -> Start:
    """`inducing` is a number of points to place for each latent, or the points."""
    free = FreeParameters(searched_start(model, sample, learn, is_dense=True), learn)
    candidates = candidate_starts(model, free, sample)
    centre, spread = sample.X.mean(axis=0), spread_of(sample.X, copies_of(sample))
    rng, uncarried = np.random.default_rng(seed), []

    def points_of(latent: Latent) -> NDArray:
        points = inducing
        if isinstance(points, int):
            points = placed_points(latent.kernel, sample, points, spread, rng)
        uncarried.append(uncarried_categories(latent.kernel, sample, points))
        return points

    points = stack_latents(free.model_at(candidates[-1]), points_of)
    covers_rows = covers(points.reshape(-1, *points.shape[-2:])[0], sample.X)
    warning = None if covers_rows else next(filter(None, uncarried), None)
    likelihood = free.model.likelihood
    f = np.zeros((len(sample.X), *likelihood.latent_shape))
    is_tight = tuple(
        has_tight_augmentation(*own) for own in one_at_a_time(likelihood, sample.obs, f)
    )
    return Start(
        free.model,
        candidates,
        points,
        covers_rows,
        warning,
        is_tight,
        is_censored(sample.obs),
        centre,
        spread,
    )
