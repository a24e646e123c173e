"""Smooth functions that are costly to compute, tabulated once and shared by many rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from autoconj.likelihood.predictive.mixture import Mixture

_MOST_KNOTS = 257  # A function with rounding noise would be refined for ever.


@dataclass(frozen=True, eq=False)
class Splines:
    """T cubic splines, each on even knots from its `low` to its `high`, and straight beyond."""

    low: np.ndarray
    high: np.ndarray
    coefficients: np.ndarray  # (4, pieces, T, ...)

    @classmethod
    def fit(
        cls,
        function: Callable[[np.ndarray], np.ndarray],
        low: np.ndarray,
        high: np.ndarray,
        tolerance: float | np.ndarray,
    ) -> Self:
        """Double the knots until a spline on half predicts the rest. `function` is (K, T)."""
        high = np.maximum(high, low + 1e-9 * (np.abs(low) + 1e-9))

        def at(fractions: np.ndarray) -> np.ndarray:
            return function(low + fractions[:, None] * (high - low))

        values = at(np.linspace(0, 1, 9))
        while len(values) < _MOST_KNOTS:
            knots = np.linspace(0, 1, len(values))
            error = np.abs(CubicSpline(knots[::2], values[::2])(knots[1::2]) - values[1::2])
            # Halving the pieces of a cubic spline divides its error by 16.
            if (error <= 16 * tolerance).all():
                break
            between = at((knots[1:] + knots[:-1]) / 2)
            values = np.insert(values, np.arange(1, len(values)), between, axis=0)
        return cls(low, high, CubicSpline(np.arange(len(values)), values).c)

    def __call__(self, table: np.ndarray, x: np.ndarray) -> np.ndarray:
        pieces = self.coefficients.shape[1]
        position = pieces * (x - self.low[table]) / (self.high - self.low)[table]
        piece = np.clip(position.astype(np.intp), 0, pieces - 1)
        offset = (position - piece).reshape(piece.shape + (1,) * (self.coefficients.ndim - 3))
        within = np.clip(offset, 0, 1)
        a, b, c, d = (power[piece, table] for power in self.coefficients)
        return ((a * within + b) * within + c) * offset + d


@dataclass(frozen=True, eq=False)
class Cases:
    """The T distinct pairs of a setting of the parameters and a row's known quantities.

    `setting` and `row` are (T,), and `index`, (S, n), is the case of each component at each row.
    """

    setting: np.ndarray
    row: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture) -> Self:
        first, group = np.zeros(1, dtype=np.intp), np.zeros(mixture.rows, dtype=np.intp)
        if mixture.known:
            known = np.column_stack(list(mixture.known.values()))
            _, first, group = np.unique(known, axis=0, return_index=True, return_inverse=True)
        settings = np.arange(mixture.setting_count)
        index = mixture.setting[:, None] * len(first) + group.ravel()
        return cls(np.repeat(settings, len(first)), np.tile(first, len(settings)), index)

    def ranges(self, lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least of (S, n) `lows` and the greatest of `highs` in each case."""
        low, high = np.full(len(self.row), np.inf), np.full(len(self.row), -np.inf)
        np.minimum.at(low, self.index.ravel(), lows.ravel())
        np.maximum.at(high, self.index.ravel(), highs.ravel())
        return low, high
