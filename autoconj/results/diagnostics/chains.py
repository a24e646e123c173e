"""Rank-normalised split R-hat and effective sample sizes, after Vehtari and others (2021).

Each function takes draws shaped (chains, draws, ...) and returns one figure for each trailing
entry. With fewer than `FEWEST_DRAWS` draws a chain nothing can be told: R-hat is then infinite
and the effective size is one a chain. A quantity that never varies counts as fully mixed.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special, stats

from autoconj.runtime import entry_point

FEWEST_DRAWS = 4  # each half of a chain needs two for a variance
_VALUES_AT_ONCE = 1 << 20  # bounds the memory of the ranks and spectra


def rhat(draws: ArrayLike) -> np.ndarray:
    """Rank-normalised split R-hat, as in ArviZ. It is near 1 when the chains agree.

    Args:
        draws: An array shaped (chains, draws, ...).

    Returns:
        One figure for each trailing entry.

    Examples:
        >>> import numpy as np
        >>> from autoconj.results.diagnostics import rhat
        >>> independent = np.random.default_rng(0).normal(size=(4, 1000))
        >>> bool(rhat(independent) < 1.01)
        True
    """

    def measure(x: np.ndarray) -> np.ndarray:
        halves = _split(x)
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        return np.maximum(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(folded)))

    return _for_each_entry(measure, draws, too_short=np.inf)


def ess_bulk(draws: ArrayLike) -> np.ndarray:
    """The bulk effective sample size, which says how well the draws locate the centre.

    Args:
        draws: An array shaped (chains, draws, ...).

    Returns:
        One figure for each trailing entry.

    Examples:
        >>> import numpy as np
        >>> from autoconj.results.diagnostics import ess_bulk
        >>> independent = np.random.default_rng(0).normal(size=(4, 1000))
        >>> bool(3500 < ess_bulk(independent) < 4500)
        True
    """
    return _for_each_entry(lambda x: _plain_ess(_normal_scores(_split(x))), draws)


def ess_tail(draws: ArrayLike) -> np.ndarray:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles.

    Args:
        draws: An array shaped (chains, draws, ...).

    Returns:
        One figure for each trailing entry.

    Examples:
        >>> import numpy as np
        >>> from autoconj.results.diagnostics import ess_tail
        >>> independent = np.random.default_rng(0).normal(size=(4, 1000))
        >>> bool(3000 < ess_tail(independent) < 5000)
        True
    """

    def measure(x: np.ndarray) -> np.ndarray:
        cuts = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.min([_plain_ess(_split(x <= cut).astype(np.float64)) for cut in cuts], axis=0)

    return _for_each_entry(measure, draws)


@entry_point
def _for_each_entry(
    measure: Callable[[np.ndarray], np.ndarray], draws: ArrayLike, too_short: float | None = None
) -> np.ndarray:
    """Apply `measure` to batches shaped (entries, chains, draws)."""
    x = np.asarray(draws, dtype=np.float64)
    if x.ndim < 2:
        raise ValueError(f"Draws must be shaped (chains, draws, ...), not {x.shape}.")
    if not np.isfinite(x).all():
        raise ValueError("The draws hold NaN or infinite values, so they cannot be diagnosed.")
    chains, length, *shape = x.shape
    if length < FEWEST_DRAWS:
        return np.full(shape, too_short or float(chains))[()]
    entries = np.moveaxis(x.reshape(chains, length, -1), -1, 0)
    batches = np.array_split(entries, min(len(entries), 1 + x.size // _VALUES_AT_ONCE))
    figures = [measure(np.ascontiguousarray(batch)) for batch in batches]
    return np.concatenate(figures).reshape(shape)[()]


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    pooled = x.reshape(len(x), -1)
    size = pooled.shape[1]
    order = np.argsort(pooled, axis=1)
    ranks = np.empty(pooled.shape)
    np.put_along_axis(ranks, order, np.arange(1.0, size + 1)[None], axis=1)
    # SciPy averages tied ranks, but its stable sort is several times slower.
    tied = (np.diff(np.take_along_axis(pooled, order, axis=1), axis=1) == 0).any(axis=1)
    if tied.any():
        ranks[tied] = stats.rankdata(pooled[tied], axis=1)
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    return scores[(2 * ranks).astype(np.intp) - 2].reshape(x.shape)


def _plain_rhat(x: np.ndarray) -> np.ndarray:
    length = x.shape[2]
    within = x.var(axis=2, ddof=1).mean(axis=1)
    between = x.mean(axis=2).var(axis=1, ddof=1)
    frozen = (np.ptp(x, axis=2) == 0).all(axis=1)
    ratio = np.sqrt((length - 1) / length + between / np.where(frozen, 1.0, within))
    return np.where(frozen, np.where(np.ptp(x, axis=(1, 2)) == 0, 1.0, np.inf), ratio)


def _plain_ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, on autocorrelations pooled over the chains."""
    entries, chains, length = x.shape
    total = chains * length
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(x - x.mean(axis=2, keepdims=True), size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, size)[:, :length] / length
    within = autocovariance[:, :1] * length / (length - 1)
    pooled = autocovariance[:, :1] + x.mean(axis=2).var(axis=1, ddof=1, keepdims=True)
    constant = np.ptp(x, axis=(1, 2)) == 0
    correlation = 1 - (within - autocovariance) / np.where(constant[:, None], 1.0, pooled)
    correlation[:, 0] = 1

    count = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    last = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), count - 1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])
    time = 2 * kept.sum(axis=1) - 1 + np.maximum(even[np.arange(entries), last], 0)
    return np.where(constant, total, total / np.maximum(time, 1 / np.log10(total)))
