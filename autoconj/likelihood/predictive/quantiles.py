"""Quantiles of a new y, by integrating its predictive density.

In general each row takes an integral of its own. When y, or log y, is f plus noise, the law of a
component depends only on its spread, so all rows share a table.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from autoconj.errors import NumericalError
from autoconj.likelihood.predictive.conditional import LAWS_AT_ONCE, Conditionals, find_traits
from autoconj.likelihood.predictive.density import log_density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.panels import Laws
from autoconj.likelihood.predictive.scale import WorkingScale
from autoconj.likelihood.predictive.tables import Cases, Splines

_ROWS_TO_REPAY_A_TABLE = 8  # A table costs at least 9 integrals, and a row costs one.
_MOST_TABLES = 64  # Bounds the memory, as all tables are fitted at once.
_CDF_KNOTS = 1025  # Close enough for a CDF to be read off linearly between them.
_REACH = 4.8  # stretches to 1e26


def quantiles(mixture: Mixture, probabilities: np.ndarray) -> np.ndarray:
    """(n, J) quantiles of y."""
    pooled = mixture.merged(settings=16, size=128)
    tables = len(Cases.of(pooled).row)
    affordable = pooled.setting_count * max(1, mixture.rows // _ROWS_TO_REPAY_A_TABLE)
    shares_tables = tables <= min(affordable, _MOST_TABLES) and not mixture.has_named_latents
    if shares_tables and find_traits(pooled).is_additive:
        solve = _of_gaussian_plus_noise if mixture.size == 1 else _of_mixture_plus_noise
        t = solve(pooled, probabilities)
    else:
        t = np.concatenate([laws.quantiles(probabilities) for laws in laws_by_rows(mixture)])
    return WorkingScale(mixture).to_y(t)


def laws_by_rows(mixture: Mixture) -> Iterator[Laws]:
    """The predictive laws of t, for one block of rows after another."""
    # With several latents, each component takes a double integral at every y.
    pooled = mixture.merged(4, size=8) if mixture.has_named_latents else mixture.merged(8, size=16)
    return map(_predictive_laws, pooled.parts(LAWS_AT_ONCE // pooled.size))


def _predictive_laws(mixture: Mixture, setting: np.ndarray | None = None) -> Laws:
    """The law of t at each row. With `setting`, each row of one Gaussian has its own parameters."""
    scale, rows = WorkingScale(mixture), np.arange(mixture.rows)
    typical = (
        mixture.given_others(mixture.moments()[0][None]) if mixture.has_named_latents else mixture
    )
    mean, variance = typical.moments()
    f = mean + np.sqrt(variance) * np.array([[0.0], [-1.0], [1.0]])
    peaks = Conditionals.at(typical, 0 if setting is None else setting, rows, f).peaks()
    mode, width = (x.reshape(f.shape) for x in peaks)
    width = np.maximum(width[0], np.abs(mode[1:] - mode[0]).min(axis=0))

    def of_y(mixture: Mixture, law: np.ndarray, y: np.ndarray) -> np.ndarray:
        own = None if setting is None else setting[law][None]
        return log_density(mixture, y, law, own, in_tails=False)

    laws = Laws.fit(scale.log_density(of_y), mode[0], width, scale.is_discrete)
    for row in laws.unsound:
        raise NumericalError(
            f"The predictive density of y sums to {np.exp(min(laws.log_mass[row], 700)):.4g}, not "
            f"1, where f has mean {mean[row]:.6g} and variance {variance[row]:.6g}, so it has no "
            "trustworthy quantiles. Run autoconj.check_likelihood, and look at predict_f there."
        )
    return laws


class _NoisyGaussians:
    """The laws of t - E[f] for each case, as the Gaussian's spread varies.

    They change smoothly with x = asinh(spread / width), once measured from the noise's mode in
    units of hypot(spread, width).
    """

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.cases = mixture, Cases.of(mixture)
        self.origin = 0.0 if mixture.likelihood.support == "real" else mixture.mean.mean()
        noise = Conditionals.at(mixture, self.cases.setting, self.cases.row, self.origin)
        self.mode, self.width = noise.peaks()
        self.width = self.width / 4
        self.x = np.arcsinh(np.sqrt(mixture.variance) / self.width[self.cases.index])
        self.low, self.high = self.cases.ranges(self.x, self.x)
        self.centre = mixture.mean + (self.mode - self.origin)[self.cases.index]
        self.unit = self.width[self.cases.index] * np.cosh(self.x)

    def laws(self, x: np.ndarray) -> tuple[Laws, np.ndarray, np.ndarray]:
        """The laws at (K, T) values of x, and the origin and unit of each as columns."""
        case = np.tile(np.arange(x.shape[1]), len(x))
        variance = (self.width * np.sinh(x)).reshape(1, -1) ** 2
        gaussians = replace(
            self.mixture.at(self.cases.row[case]),
            mean=np.full_like(variance, self.origin),
            variance=variance,
            weight=np.ones(1),
        )
        laws = _predictive_laws(gaussians, self.cases.setting[case])
        return laws, self.mode[case, None], (self.width * np.cosh(x)).reshape(-1, 1)


def _of_gaussian_plus_noise(mixture: Mixture, probabilities: np.ndarray) -> np.ndarray:
    parts = _NoisyGaussians(mixture)

    def tabulated(x: np.ndarray) -> np.ndarray:
        laws, origin, unit = parts.laws(x)
        return np.arcsinh((laws.quantiles(probabilities) - origin) / unit).reshape(*x.shape, -1)

    table = Splines.fit(tabulated, parts.low, parts.high, tolerance=1e-5)
    return parts.centre.T + parts.unit.T * np.sinh(table(parts.cases.index[0], parts.x[0]))


def _of_mixture_plus_noise(mixture: Mixture, probabilities: np.ndarray) -> np.ndarray:
    """Invert the average of the components' CDFs, each read from a table."""
    parts = _NoisyGaussians(mixture)
    grid = _stretch(np.linspace(-_REACH, _REACH, _CDF_KNOTS))

    def tabulated(x: np.ndarray) -> np.ndarray:
        laws, origin, unit = parts.laws(x.reshape(len(x), -1, _CDF_KNOTS)[..., 0])
        columns = [laws.cdf(origin + unit * points) for points in np.array_split(grid, 16)]
        return np.concatenate(columns, axis=1).reshape(x.shape)

    low, high = np.repeat([parts.low, parts.high], _CDF_KNOTS, axis=1)
    table = Splines.fit(tabulated, low, high, tolerance=1e-5)
    centre = mixture.weight @ parts.centre
    unit = np.sqrt(mixture.weight @ (parts.unit**2 + (parts.centre - centre) ** 2))

    def cdf(v: np.ndarray) -> np.ndarray:
        own = np.arcsinh(np.arcsinh((centre + unit * _stretch(v) - parts.centre) / parts.unit))
        position = np.clip((own / _REACH + 1) / 2 * (_CDF_KNOTS - 1), 0, _CDF_KNOTS - 1.001)
        knot = parts.cases.index * _CDF_KNOTS + position.astype(np.intp)
        left, right = table(knot, parts.x), table(knot + 1, parts.x)
        return mixture.weight @ (left + (position % 1) * (right - left))

    roots = [_solve(cdf, probability, mixture.rows) for probability in probabilities]
    return (centre + unit * _stretch(np.array(roots))).T


def _stretch(v: np.ndarray) -> np.ndarray:
    """Even steps in v resolve the middle of a law and still reach the end of a Cauchy tail."""
    return np.sinh(np.sinh(v))


def _solve(cdf: Callable[[np.ndarray], np.ndarray], probability: float, rows: int) -> np.ndarray:
    """Bisect until the CDF is as good as straight, then interpolate."""
    low, step = np.full(rows, -_REACH), 2 * _REACH
    below, above = np.zeros(rows), np.ones(rows)
    for _ in range(12):
        step /= 2
        mass = cdf(low + step)
        short = mass < probability
        low = low + step * short
        below, above = np.where(short, mass, below), np.where(short, above, mass)
    return low + step * (probability - below) / (above - below)
