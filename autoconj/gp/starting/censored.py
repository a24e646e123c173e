"""The level and spread of values of which some are known only to lie in intervals."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_ndtr

from autoconj.gp.parameters.weighted import median_of, spread_of, tamed

# In standard deviations. A narrower interval counts as a value, or its probability would cancel.
_NARROW = 1e-4
# In the same unit. An end that is further out is as good as open.
_FAR = 1e4


def imputed(
    stand_ins: NDArray, lower: NDArray, upper: NDArray, weights: NDArray, usual_spread: float
) -> tuple[NDArray, float]:
    """Each row's expected value under the normal law that fits best, and that law's deviation.

    The stand-ins alone would mislead: rows that are all censored at one time have no spread. Where
    the intervals show none at all, `usual_spread` takes its place.
    """
    values = _central_points(stand_ins, lower, upper, weights)
    shift = values - np.clip(values, lower, upper)  # an outlying interval comes in with its point
    lower, upper = lower + shift, upper + shift
    centre = np.average(values, weights=weights)
    unit = float(spread_of(values, weights)) if np.ptp(values) else usual_spread
    is_exact = upper - lower < _NARROW * unit
    exact = (values[is_exact] - centre) / unit
    ends = np.clip((np.stack([lower, upper])[:, ~is_exact] - centre) / unit, -_FAR, _FAR)
    ends[1] = np.maximum(ends[1], ends[0] + _NARROW)
    # One more row, spread like the central points, keeps the fit finite when all rows are censored.
    extra = min(1.0, weights.mean())

    def loss(normal: NDArray) -> float:
        mean, deviation = normal[0], np.exp(normal[1])
        squares = weights[is_exact] @ (exact - mean) ** 2 + extra * (1 + mean**2)
        total = squares / (2 * deviation**2) + (weights[is_exact].sum() + extra) * normal[1]
        total -= weights[~is_exact] @ _log_probability(*(ends - mean) / deviation)
        return total / weights.sum()

    bounds = [(-_FAR, _FAR), (np.log(_NARROW), np.log(_FAR))]
    best = minimize(loss, np.zeros(2), jac="3-point", bounds=bounds, tol=1e-13).x
    mean, deviation = best[0], np.exp(best[1])
    standard = (ends - mean) / deviation
    low, high = np.exp(-(standard**2 + np.log(2 * np.pi)) / 2 - _log_probability(*standard))
    values[~is_exact] = centre + unit * np.clip(mean + deviation * (low - high), *ends)
    return values, unit * deviation


def _central_points(
    stand_ins: NDArray, lower: NDArray, upper: NDArray, weights: NDArray
) -> NDArray:
    """The point of each interval that is nearest to the middle, with gross outliers pulled in."""
    is_exact = lower == upper
    guide = is_exact if is_exact.any() else np.full(len(lower), True)
    points = np.clip(median_of(stand_ins[guide], weights[guide]), lower, upper)
    # Beside many rows censored at nearly one time, the exact ones would all count as outliers.
    bulk = np.concatenate([tamed(points, weights), tamed(stand_ins[guide], weights[guide])])
    return np.clip(points, bulk.min(), bulk.max())


def _log_probability(lower: NDArray, upper: NDArray) -> NDArray:
    """That of an interval under the standard normal, mirrored into the lower tail for accuracy."""
    near, far = log_ndtr(np.minimum(upper, -lower)), log_ndtr(np.minimum(lower, -upper))
    return near + np.log(-np.expm1(far - near))
