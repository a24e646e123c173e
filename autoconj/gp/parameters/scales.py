"""Summaries of the data that starting values and default priors are scaled from."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Columns = tuple[int | str, ...]

_SEARCH_ROWS = 256
_SEARCH_MAX_COLUMNS = 3
_PERIODOGRAM_ROWS = 1024


def tamed(values: NDArray) -> NDArray:
    """`values` with gross outliers pulled in, so that their mean and spread describe the bulk."""
    middle = np.median(values)
    distances = np.abs(values - middle)
    if not np.any(distances):
        return values
    reach = 10 * (np.median(distances) or np.median(distances[distances > 0]))
    return np.clip(values, middle - reach, middle + reach)


def spread_of(values: NDArray) -> NDArray:
    """Standard deviations down the rows. A constant has none, so its size stands in, or else 1."""
    size = np.abs(values[0])
    deviation = (values - values[0]).std(axis=0)
    return np.where(deviation > 1e-14 * size, deviation, np.where(size > 0, size, 1.0))


@dataclass(frozen=True)
class Scales:
    """What a kernel needs to start itself."""

    X: NDArray  # (n, d)
    signal: NDArray  # (n,): a rough reading of f at each row, in any units
    variance: float  # the prior variance of f that this kernel should supply
    names: tuple[str, ...] | None
    headroom: float = 1.0  # how many times `variance` f needs, if its outliers prove to be real
    shrink: float = 1.0  # sets like terms of a sum apart, or they would stay alike

    def select(self, columns: Columns | None) -> tuple["Scales", Columns | None]:
        """The scales of some columns, and those columns by position."""
        if columns is None:
            return self, None
        positions = tuple(self._position(column) for column in columns)
        return replace(self, X=self.X[:, positions]), positions

    def _position(self, column: int | str) -> int:
        width = self.X.shape[1]
        if isinstance(column, str):
            if self.names is None or column not in self.names:
                has = "X has no column names" if self.names is None else f"X has {list(self.names)}"
                raise ValueError(f"The kernel asks for column {column!r}, but {has}.")
            return self.names.index(column)
        if not -width <= column < width:
            raise ValueError(f"The kernel asks for column {column}, but X has {width} columns.")
        return column % width

    def lengthscales(self) -> NDArray:
        """One a column: such that two typical rows are well correlated, unless f is wigglier."""
        varying = max(1, int(np.count_nonzero(np.ptp(self.X, axis=0))))
        broad = spread_of(self.X) * np.sqrt(varying)
        wiggle = self._best_fraction(broad) if varying <= _SEARCH_MAX_COLUMNS else 1.0
        return broad * wiggle * self.shrink

    def _best_fraction(self, broad: NDArray) -> float:
        """The fraction of `broad` with the best Gaussian evidence on a few rows.

        From too long a lengthscale a wiggly function looks like noise, and gradients vanish.
        """
        X, signal = self._subsample(_SEARCH_ROWS)
        if not np.any(signal):
            return 1.0
        scaled = (X - X[0]) / broad
        squared = ((scaled[:, None] - scaled[None]) ** 2).sum(axis=-1)
        noise_ratios = np.logspace(-2, 1.5, 8)[:, None]
        fractions = 3.0 ** -np.arange(5)
        scores = []
        for fraction in fractions:
            eigenvalues, vectors = np.linalg.eigh(np.exp(-0.5 * squared / fraction**2))
            variances = eigenvalues + noise_ratios
            misfit = ((signal @ vectors) ** 2 / variances).sum(axis=1)
            scores.append(-0.5 * np.min(len(X) * np.log(misfit) + np.log(variances).sum(axis=1)))
        # Each step down must earn two nats, so that chance does not pick a short one.
        return fractions[np.argmax(np.array(scores) - 2 * np.arange(len(fractions)))]

    def periods(self) -> NDArray:
        """For each column, the period at which the detrended signal has most power."""
        X, signal = self._subsample(_PERIODOGRAM_ROWS)
        return np.array([_strongest_period(column, signal) for column in X.T])

    def _subsample(self, rows: int) -> tuple[NDArray, NDArray]:
        """Some rows and their centred signal, whatever order the rows came in."""
        order = np.lexsort(self.X.T)
        if len(order) > rows:
            order = order[np.random.default_rng(0).choice(len(order), rows, replace=False)]
        signal = self.signal[order] - self.signal[order[0]]
        return self.X[order], signal - signal.mean()


def _strongest_period(column: NDArray, signal: NDArray) -> float:
    span, distinct = np.ptp(column), len(np.unique(column))
    if distinct < 8:
        return float(4 * spread_of(column))
    position = (column - column.mean()) / span
    residual = signal - position * (position @ signal) / (position @ position)
    cycles = np.arange(1.5, distinct / 2, 0.125)
    power = np.abs(np.exp(2j * np.pi * np.outer(cycles, position)) @ residual)
    return float(span / cycles[np.argmax(power)])
