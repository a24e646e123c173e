"""One number for each new y: its mean, its median, or whichever suits the likelihood."""

from dataclasses import replace

import numpy as np
from scipy import special

from autoconj.errors import NumericalError
from autoconj.likelihood.predictive.conditional import LAWS_AT_ONCE, Conditionals, find_traits
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.other_latents import lattice_rule
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.predictive.tables import Cases, Splines
from autoconj.likelihood.supports import from_line, to_line
from autoconj.likelihood.totals import resolved_range

STATISTICS = ("auto", "mean", "median")

_REACH = 9.0  # of the table, in standard deviations of f
_STEP = 0.3  # of the trapezoid rule, in standard deviations
_OUTERMOST_SHARE = 1e-3  # of a mean, at the last node of another latent; more is then left out
_SLOWEST_DECAY = 1e-3  # in t, towards an end of the support. A slower one is lost to rounding.


def point_prediction(mixture: Mixture, statistic: str) -> np.ndarray:
    """(n,). "auto" is the mean if y has one, and else the median."""
    inner = mixture
    if mixture.has_named_latents:  # The traits must hold wherever the other latents lie.
        mean, variance = mixture.moments()
        inner = mixture.given_others(mean + np.sqrt(variance) * np.array([[[-3.0]], [[3.0]]]))
    traits, centre = find_traits(inner), inner.moments()[0][: mixture.rows]
    if statistic == "mean" and not traits.has_mean:
        raise ValueError(
            "This likelihood's tails are so heavy that y has no mean. Use statistic='median'."
        )
    if statistic == "median" or not traits.has_mean:
        if traits.is_symmetric and mixture.size == 1:
            return centre
        return quantiles(mixture, np.array([0.5]))[:, 0]
    # A check loss is fitted for the quantile that f stands for, not as a model of the noise.
    if traits.is_symmetric or (traits.is_check_loss and statistic == "auto"):
        return centre
    if mixture.has_named_latents:
        return _mean_over_other_latents(mixture.merged(settings=4, size=4))
    return _mean(mixture.merged(settings=32, size=32))


def _mean_over_other_latents(mixture: Mixture) -> np.ndarray:
    total = np.zeros(mixture.rows)
    for index, weight in enumerate(mixture.weight):
        own = slice(index, index + 1)
        component = replace(
            mixture,
            mean=mixture.mean[own],
            variance=mixture.variance[own],
            weight=np.ones(1),
            setting=np.zeros(1, dtype=np.intp),
            settings={name: x[mixture.setting[own]] for name, x in mixture.settings.items()},
        )
        f, weights = lattice_rule(component)
        terms = weights * _mean(component.given_others(f)).reshape(weights.shape)
        if (np.abs(terms[[0, -1]]) > _OUTERMOST_SHARE * np.abs(terms).sum(axis=0)).any():
            raise NumericalError(
                "The mean of y is infinite, or rests on extreme values of a latent such as the "
                "log scale. Use statistic='median'."
            )
        total += weight * terms.sum(axis=0)
    return total


def _mean(mixture: Mixture) -> np.ndarray:
    """E[E[y|f]], with the inner mean read from a table over f, on the scale of t or log t."""
    cases = Cases.of(mixture)
    if len(cases.row) > LAWS_AT_ONCE:  # rows with known quantities of their own share no table
        return np.concatenate([_mean(part) for part in mixture.parts(mixture.rows // 2 + 1)])
    spread = np.sqrt(mixture.variance)
    reach = _REACH * spread
    low, high = cases.ranges(mixture.mean - reach, mixture.mean + reach)
    support, ends = mixture.likelihood.support, mixture.likelihood.support_ends
    if support in ("count", "bounded"):
        low, high = _within_reach(mixture, cases, low, high)
    signed = support == "real"

    def tabulated(f: np.ndarray) -> np.ndarray:
        means = Conditionals.at(mixture, cases.setting, cases.row, f).means().reshape(f.shape)
        return to_line(np.clip(means, *np.nextafter(ends, ends[::-1])), ends)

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
            if ends == (0, np.inf):
                total += np.exp(log_weight + values)
            else:
                total += np.exp(log_weight) * from_line(values, ends)
    return mixture.weight @ total


def _within_reach(
    mixture: Mixture, cases: Cases, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The part of each range of f where y can be resolved. Beyond it, the table is straight.

    Counts must stay below 1e9, and a bounded y must not lie almost wholly at an end.
    """
    f = np.linspace(low, high, 33)
    laws = Conditionals.at(mixture, cases.setting, cases.row, f)
    if laws.scale.is_discrete:
        pairs, least_fall = np.array([[2e9, 1e9]]), np.ones(1)
    else:
        pairs = resolved_range(laws.scale.ends)
        least_fall = _SLOWEST_DECAY * np.abs(pairs[:, 0] - pairs[:, 1])
    logs = laws.log_density(np.arange(f.size)[:, None], pairs.ravel())
    outer, inner = logs[:, ::2], logs[:, 1::2]
    huge = (np.isfinite(outer) & (outer >= inner - least_fall)).any(axis=1).reshape(f.shape)
    ends = np.where(huge & ((~huge).sum(axis=0) > 1), np.nan, f)
    return np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
