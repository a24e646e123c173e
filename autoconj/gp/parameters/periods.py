"""The periods that stand out in a signal, as starting values for periodic kernels."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

# With fewer distinct inputs, a periodogram has nothing to choose between.
_FEWEST_INPUTS = 8
# Peaks are one cycle wide. Frequencies an eighth of that apart find their tops.
_OVERSAMPLING = 8
_MOST_CYCLES = 2**14  # keeps the transform to a million points
# A straight trend spares slow cycles, and a flexible one uncovers cycles that a trend outweighs.
_TREND_DEGREES = (1, 12)
_PEAKS_A_TREND = 3
_HARMONICS = np.arange(1, 4)  # removed with each peak, so that the next is another period


def strong_periods(column: NDArray, signal: NDArray) -> NDArray:
    """Peaks of the periodogram of `signal` along `column`, the most marked first.

    Each peak is fitted and subtracted before the next is sought. Inputs may be uneven.
    """
    distinct = np.unique(column)
    span = distinct[-1] - distinct[0]
    if len(distinct) < _FEWEST_INPUTS:
        return np.array([4 * column.std() or 1.0])
    position = (column - distinct[0]) / span
    # The Nyquist limit, for the usual gap between inputs; clumped inputs would overstate it.
    nyquist = min(span / np.median(np.diff(distinct)) / 2, 4 * len(distinct), _MOST_CYCLES)
    peaks: list[tuple[float, float]] = []
    for degree in _TREND_DEGREES:
        degree = min(degree, len(distinct) // 6)
        basis, score = chebvander(2 * position - 1, degree), np.inf
        for _ in range(_PEAKS_A_TREND):
            residual = signal - basis @ np.linalg.lstsq(basis, signal, rcond=1e-10)[0]
            share, cycles = _highest_peak(position, residual, max(1.5, degree / 3), nyquist)
            # A later peak has less to stand out from, so it never outranks an earlier one.
            score = min(score, share * (len(column) - basis.shape[1]))
            peaks.append((score, cycles))
            angles = 2 * np.pi * cycles * np.outer(position, _HARMONICS)
            basis = np.hstack([basis, np.cos(angles), np.sin(angles)])
    kept: list[float] = []
    for _, cycles in sorted(peaks, key=lambda peak: -peak[0]):
        if all(abs(cycles - other) > 0.5 for other in kept):
            kept.append(cycles)
    return span / np.array(kept)


def _highest_peak(
    position: NDArray, residual: NDArray, fewest: float, most: float
) -> tuple[float, float]:
    """The share of the variance at the highest peak, and its number of cycles over [0, 1]."""
    bins = 2 ** int(np.log2(_OVERSAMPLING * most) + 0.5)
    binned = np.bincount(np.rint(position * bins).astype(int), residual)
    power = np.abs(np.fft.rfft(binned, _OVERSAMPLING * bins)) ** 2
    first = int(_OVERSAMPLING * fewest)
    top = first + np.argmax(power[first : round(_OVERSAMPLING * most)])
    return power[top] / (len(residual) * (residual @ residual) or 1.0), top / _OVERSAMPLING
