"""The probability that a new y exceeds given values: for times, a survival curve."""

import numpy as np

from autoconj.likelihood.predictive.conditional import LAWS_AT_ONCE
from autoconj.likelihood.predictive.density import class_log_probabilities, log_density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.panels import Laws
from autoconj.likelihood.predictive.quantiles import laws_by_rows
from autoconj.likelihood.predictive.scale import WorkingScale
from autoconj.likelihood.supports import label_codes

# One law for each row gives probabilities above this to four digits, whatever the number of
# values. Each smaller one takes an integral of its own.
_FAR_TAIL = 1e-6
_UNDERFLOW = -750.0  # a log density that is 0 in float64


def survival(mixture: Mixture, values: np.ndarray) -> np.ndarray:
    """(n, J) probabilities that y is greater than each of the (J,) values."""
    likelihood, values = mixture.likelihood, np.asarray(values, dtype=float)
    if likelihood.levels:
        exceeds = label_codes(likelihood.support, likelihood.levels)[:, None] > values
        return np.exp(class_log_probabilities(mixture, likelihood.levels)) @ exceeds
    scale, (low, high) = WorkingScale(mixture), likelihood.support_ends
    is_below = values < low if scale.is_discrete else values <= low
    is_inside = ~is_below & (values < high)
    result = np.tile(is_below.astype(float), (mixture.rows, 1))
    t = np.floor(values[is_inside]) + 1 if scale.is_discrete else scale.to_t(values[is_inside])
    if len(t):
        result[:, is_inside] = _mass_from(mixture, t)
    return result


def _mass_from(mixture: Mixture, t: np.ndarray) -> np.ndarray:
    """(n, J) masses at t and above."""
    masses, widths = [], []
    for laws in laws_by_rows(mixture):
        masses.append(1 - laws.cdf(np.tile(t, (len(laws.start), 1))))
        widths.append(np.diff(laws.quantiles(np.array([0.9, 0.99])))[:, 0])
    mass, width = np.minimum(np.concatenate(masses), 1.0), np.concatenate(widths)
    far = np.argwhere(mass < _FAR_TAIL)
    pooled = mixture.merged(settings=4, size=4)  # Draws say little about tails this far out.
    for first in range(0, len(far), LAWS_AT_ONCE):
        row, column = far[first : first + LAWS_AT_ONCE].T
        mass[row, column] = np.minimum(_tail_mass(pooled, row, t[column], width[row]), _FAR_TAIL)
    return mass


def _tail_mass(mixture: Mixture, row: np.ndarray, t: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The mass from each t upwards, relative to the density at t so that it keeps its digits."""
    scale = WorkingScale(mixture)
    of_t = scale.log_density(lambda mixture, row, y: log_density(mixture, y, row))
    top = of_t(row[:, None], t[:, None])
    mass, seen = np.zeros(len(t)), top[:, 0] > _UNDERFLOW
    row, t, top = row[seen], t[seen], top[seen]

    # `Laws` spread both ways from 0, so a continuous tail is mirrored and counted twice.
    def of_distance(law: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return of_t(row[law], t[law] + np.abs(distance)) - top[law, 0]

    if seen.any():
        first_step = np.maximum(width[seen], 1.0) if scale.is_discrete else width[seen]
        laws = Laws.fit(of_distance, np.zeros(len(t)), first_step, scale.is_discrete, np.ones_like)
        mass[seen] = np.exp(top[:, 0] + laws.log_mass) / (1 if scale.is_discrete else 2)
    return mass
