"""Sample weights: rows that are merged into weighted ones, and rows that are drawn by weight."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.data.dataset import Dataset, rows_of
from autoconj.gp.kernels import Kernel
from autoconj.gp.kernels.base import elementary_parts
from autoconj.gp.model import GP
from autoconj.gp.parameters.weighted import distinct_rows
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT, is_censored, weights_of


def copies_of(data: Dataset) -> NDArray:
    """Each row's sample weight, (n,)."""
    return np.ones(len(data.X)) * weights_of(data.obs)


def for_compiled_code(obs: dict[str, NDArray], weights: NDArray) -> dict[str, NDArray]:
    """Padded `obs` without its weights. Rows of weight 0 are made exact, to save an integral."""
    own = {name: column for name, column in obs.items() if name != WEIGHT}
    ends = (LOWER, UPPER) if is_censored(obs) else ()
    return own | {end: np.where(weights > 0, obs[end], obs["y"]) for end in ends}


def _has_white_noise(model: GP) -> bool:
    """Whether two rows with the same inputs may have different latent values."""
    parts = (part for latent in model.latents for _, part in elementary_parts(latent.kernel))
    return any(type(part).gram is not Kernel.gram for part in parts)


def check_no_weights_with_white_noise(model: GP, data: Dataset, method: str) -> None:
    """For a method that keeps one latent value a row, whatever the row's weight."""
    if _has_white_noise(model) and np.any(copies_of(data) != 1):
        raise ValueError(
            f"{method} cannot use sample_weight with kernels.White, since each copy of a row "
            "needs white noise of its own. Repeat the rows, or use autoconj.svi."
        )


class MergedRows(NamedTuple):
    """`data` with identical rows merged into one, whose weight is their total.

    Merged rows are sorted, so weighted and repeated rows give the same fit to the last bit.
    """

    data: Dataset
    groups: NDArray | None  # each original row's number in `data`; None if nothing changed

    @classmethod
    def of(cls, model: GP, data: Dataset) -> "MergedRows":
        others = (data.obs[name] for name in sorted(data.obs.keys() - {WEIGHT}))
        rows, groups = distinct_rows(np.column_stack([data.X, *others]))
        if _has_white_noise(model) or (len(rows) == len(groups) and WEIGHT not in data.obs):
            return cls(data, None)
        distinct, weights = rows_of(data, rows), np.bincount(groups, copies_of(data))
        return cls(replace(distinct, obs=distinct.obs | {WEIGHT: weights}), groups)


class WeightedDraws:
    """Draws `size` row numbers, each with the probability min(1, weight / `threshold`).

    A drawn row that is given the weight max(weight, threshold) makes every sum unbiased (Horvitz
    and Thompson, 1952). The cap keeps a few heavy rows from filling the sample with their copies.
    """

    def __init__(self, weights: NDArray, size: int) -> None:
        self.threshold, self._certain = 0.0, np.arange(len(weights))
        self._drawn, self._totals = 0, np.zeros(0)
        if size >= len(weights):
            return
        ordered = np.partition(weights, -size)
        heaviest, rest = np.sort(ordered[-size:])[::-1], ordered[:-size].sum()
        # The threshold that results if the first k of the heaviest rows are certain, for each k.
        thresholds = (rest + np.cumsum(heaviest[::-1])[::-1]) / np.arange(size, 0, -1)
        self.threshold = float(thresholds[np.argmax(heaviest <= thresholds)])
        is_certain = weights > self.threshold
        self._certain = np.flatnonzero(is_certain)
        self._drawn = size - len(self._certain)
        self._totals = np.cumsum(np.where(is_certain, 0, weights))

    def draw(self, rng: np.random.Generator) -> NDArray:
        """Sorted row numbers. One comes from each equal share of the weight, so few repeat."""
        positions = (np.arange(self._drawn) + rng.random(self._drawn)) * self.threshold
        drawn = np.searchsorted(self._totals[:-1], positions, side="right")
        return np.sort(np.concatenate([self._certain, drawn]))


def reweighted_sample(sample: Dataset, threshold: float | NDArray, share: float) -> Dataset:
    """Rows from `WeightedDraws`, weighted to stand for this share of all the rows."""
    if WEIGHT not in sample.obs:
        return sample
    weights = np.maximum(sample.obs[WEIGHT], threshold) * share
    return replace(sample, obs=sample.obs | {WEIGHT: weights})
