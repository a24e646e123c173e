"""One number for each new y: its mean, its median, or whichever suits the likelihood."""

import numpy as np
from scipy import special

from autoconj.likelihood.predictive.conditional import LAWS_AT_ONCE, Conditionals, find_traits
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.predictive.tables import Cases, Splines

STATISTICS = ("auto", "mean", "median")

_REACH = 9.0  # of the table, in standard deviations of f
_STEP = 0.3  # of the trapezoid rule, in standard deviations


def point_prediction(mixture: Mixture, statistic: str) -> np.ndarray:
    traits = find_traits(mixture)
    if statistic == "mean" and not traits.has_mean:
        raise ValueError(
            "This likelihood's tails are so heavy that y has no mean. Use statistic='median'."
        )
    if statistic == "median" or not traits.has_mean:
        if traits.is_symmetric and mixture.size == 1:
            return mixture.mean[0]
        return quantiles(mixture, np.array([0.5]))[:, 0]
    # A check loss is fitted for the quantile that f stands for, not as a model of the noise.
    if traits.is_symmetric or (traits.is_check_loss and statistic == "auto"):
        return mixture.moments()[0]
    return _mean(mixture.merged(settings=32, size=32))


def _mean(mixture: Mixture) -> np.ndarray:
    """E[E[y|f]], with the inner mean read from a table over f: its logarithm, if y >= 0."""
    cases = Cases.of(mixture)
    if len(cases.row) > LAWS_AT_ONCE:  # rows with known quantities of their own share no table
        return np.concatenate([_mean(part) for part in mixture.parts(mixture.rows // 2 + 1)])
    spread = np.sqrt(mixture.variance)
    reach = _REACH * spread
    low, high = cases.ranges(mixture.mean - reach, mixture.mean + reach)
    if mixture.likelihood.support == "count":
        low, high = _within_counting(mixture, cases, low, high)
    signed = mixture.likelihood.support == "real"

    def tabulated(f: np.ndarray) -> np.ndarray:
        means = Conditionals.at(mixture, cases.setting, cases.row, f).means().reshape(f.shape)
        return means if signed else np.log(np.maximum(means, 1e-300))

    unit = 1.0
    if signed:
        mode, width = Conditionals(mixture, cases.setting, cases.row, (low + high) / 2).peaks()
        unit = width + 1e-6 * np.abs(mode)
    table = Splines.fit(tabulated, low, high, 1e-6 * unit)
    # The mean of exp(f) comes from f about `spread` deviations out, where the table is straight.
    steps = np.ceil((_REACH + (0 if signed else min(spread.max(), 40))) / _STEP)
    nodes = _STEP * np.arange(-steps, steps + 1)
    total = np.zeros_like(spread)
    for node, log_weight in zip(nodes, special.log_softmax(-(nodes**2) / 2), strict=True):
        values = table(cases.index, mixture.mean + spread * node)
        with np.errstate(over="ignore"):  # the caller reports an infinite mean
            total += np.exp(log_weight) * values if signed else np.exp(log_weight + values)
    return mixture.weight @ total


def _within_counting(
    mixture: Mixture, cases: Cases, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The part of each range of f where counts stay below 1e9. Beyond, the table is straight."""
    f = np.linspace(low, high, 33)
    laws = Conditionals.at(mixture, cases.setting, cases.row, f)
    logs = laws.log_density(np.arange(f.size)[:, None], np.array([1e9, 2e9]))
    huge = (np.isfinite(logs[:, 1]) & (logs[:, 1] >= logs[:, 0] - 1)).reshape(f.shape)
    ends = np.where(huge & ((~huge).sum(axis=0) > 1), np.nan, f)
    return np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
