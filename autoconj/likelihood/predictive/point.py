"""One number for each new y: its mean, its median, or whichever suits the likelihood."""

import numpy as np

from autoconj.likelihood.predictive.conditional import Conditionals, find_traits
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.predictive.tables import Cases, Splines

STATISTICS = ("auto", "mean", "median")

_NORMAL_NODES = np.linspace(-9, 9, 61)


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
    spread = np.sqrt(mixture.variance)
    reach = _NORMAL_NODES[-1] * spread
    low, high = cases.ranges(mixture.mean - reach, mixture.mean + reach)
    signed = mixture.likelihood.support == "real"

    def tabulated(f: np.ndarray) -> np.ndarray:
        means = Conditionals.at(mixture, cases.setting, cases.row, f).means().reshape(f.shape)
        return means if signed else np.log(np.maximum(means, 1e-300))

    unit = 1.0
    if signed:
        mode, width = Conditionals(mixture, cases.setting, cases.row, (low + high) / 2).peaks()
        unit = width + 1e-6 * np.abs(mode)
    table = Splines.fit(tabulated, low, high, 1e-6 * unit)
    weights = np.exp(-(_NORMAL_NODES**2) / 2)
    total = np.zeros_like(spread)
    for node, weight in zip(_NORMAL_NODES, weights / weights.sum(), strict=True):
        values = table(cases.index, mixture.mean + spread * node)
        total += weight * (values if signed else np.exp(values))
    return mixture.weight @ total
