"""Warnings about a fit that converged, but whose answer may not be the one that was wanted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.weights import copies_of
from autoconj.data.dataset import Dataset, rows_of
from autoconj.errors import ConvergenceWarning
from autoconj.gp.latents import role_of
from autoconj.gp.model import GP
from autoconj.gp.parameters.limits import limits_reached
from autoconj.likelihood.censoring import as_exact
from autoconj.likelihood.observations import censored_rows, is_censored
from autoconj.likelihood.quadrature import normal_points
from autoconj.likelihood.supports import CONTINUOUS
from autoconj.runtime import warn

_FEWEST_ROWS = 4  # with fewer, 90% intervals held about half of new y in simulations
# A one-sided score test at 5%: data that suit the bound itself press on it half of the time.
_SIGNIFICANT = 1.645
_LEAST_SLOPE = 0.5  # nats for a factor of e; a flatter objective has nothing to gain beyond
# In nats a row. This needs no test, which a slope from one outlier would fail however steep it is.
_SURE_SLOPE = 10.0
_VANISHED = 1e-3  # of the starting variance: log odds or log rates then vary by 0.03
# Two rows tie by chance. On the motorcycle data, which are rounded and yet fit well, the density
# reaches about 4 over the width; a collapse takes it into the thousands.
_FEWEST_TIES, _SPIKE = 3, 30.0
# In nats. From about here, rounding upsets ep's moments, and then every method's line search.
_LARGEST_OBJECTIVE = 1e10
_ORDINARY_ROW = 100.0  # in nats; large weights on such rows hide nothing
_NUDGE = 1e-4  # for finite differences, relative to the value
_POINTS = 32  # for the average over f, whose error is then far below that of the test


def warn_if_unreliable(
    fit: Any, names: tuple[str, ...], count: float, rows: Callable[[], Dataset]
) -> None:
    """Warn if `count` rows are too few to learn `names`, or their values are degenerate.

    `count` is the rows' total weight. `rows` gives the training rows or a sample of them, and is
    called only if a check needs them.
    """
    if count < _FEWEST_ROWS and any(role_of(name) != "mean" for name in names):
        warn(
            f"{count:g} row(s) cannot tell how much f varies or how noisy y is, so intervals may "
            "be far too narrow. Give the parameters values, and pass learn=False. Any sample "
            "weights count as rows: if yours are relative, scale them to a mean of 1.",
            ConvergenceWarning,
        )
    has_varying_noise = len(fit.model.latents) > 1 and fit.model.likelihood.support in CONTINUOUS
    if has_varying_noise and (collapsed := _collapsed_values(fit, rows())).size:
        warn(
            f"The noise has collapsed onto rows that share a value of y, such as {collapsed[0]:g}, "
            "so intervals near them are far too narrow. If y is rounded or cut off at a limit, "
            "pass it as autoconj.Censored(lower, upper). Otherwise keep the noise constant.",
            ConvergenceWarning,
        )
    for name, (outward, limit) in limits_reached(fit.model.likelihood).items():
        if name in names and _presses_outward(fit, name, outward, names, rows()):
            warn(
                f"{name} ended on its {limit}, which you did not set, and the data would take it "
                "further, so its value is no estimate. Choose a likelihood that suits the data, or "
                "accept the limit: fix the parameter, or state it as Param(bounds=(low, high)).",
                ConvergenceWarning,
            )


def warn_if_rounding_dominates(objective: float, count: float) -> None:
    """For an ELBO or a log evidence of `count` rows, whose rounding hides what most add to it."""
    if abs(objective) > _LARGEST_OBJECTIVE + _ORDINARY_ROW * count:
        warn(
            f"The fit's log probability is {objective:.3g}, whose rounding hides what most rows "
            "say, so the result may be wrong. Look in y for gross outliers, such as a code for "
            "missing values. Check too that fixed parameters suit the data.",
            ConvergenceWarning,
        )


def warn_if_kernel_vanished(started: GP, fitted: GP) -> None:
    """For a fit that learned its parameters on an augmented bound that may be loose."""
    ratios = [
        np.max(fitted.params[name].value / param.value)
        for name, param in started.params.items()
        if role_of(name) == "kernel" and name.endswith(".variance") and not param.fixed
    ]
    if ratios and max(ratios) < _VANISHED:
        warn(
            "The fit ended with a constant f. For large counts and rare labels the augmented bound "
            "favours that, whatever the data show. Use refine=True.",
            ConvergenceWarning,
        )


def _collapsed_values(fit: Any, data: Dataset) -> NDArray:
    """Repeated values of y at which the fit puts a spike, as if they had no noise.

    Where noise may vary, the likelihood has no maximum: it grows as the noise shrinks at such rows.
    A spike is a density far above 1/width, where the width holds as many other rows as are tied.
    """
    exact = ~censored_rows(data.obs) if is_censored(data.obs) else np.ones(len(data.X), bool)
    y, ordered = data.obs["y"], np.sort(data.obs["y"][exact])
    if not exact.any():
        return np.zeros(0)
    first, end = (np.searchsorted(ordered, y, side) for side in ("left", "right"))
    ties = end - first
    gaps = np.abs(ordered.take([first - ties, end + ties - 1], mode="clip") - y)
    width = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
    tested = np.flatnonzero(exact & (ties >= _FEWEST_TIES) & np.isfinite(width))
    if not len(tested):
        return np.zeros(0)
    tied = rows_of(data, tested)
    f = fit.posterior.marginals(fit.model, tied.X)[0]
    logs = fit.model.likelihood.host_log_density(as_exact(tied.obs), f) + np.log(width[tested])
    values, counts = np.unique(tied.obs["y"][logs > np.log(_SPIKE)], return_counts=True)
    return values[counts >= _FEWEST_TIES]


def _presses_outward(
    fit: Any, name: str, outward: int, names: tuple[str, ...], data: Dataset
) -> bool:
    """A score test, with the likelihood's other learned parameters free to follow."""
    mean, variance = fit.posterior.marginals(fit.model, data.X)
    points = normal_points(_POINTS, fit.model.likelihood.latents).reshape(-1, 1, *mean.shape[1:])
    f, params, copies = mean + np.sqrt(variance) * points, fit.model.params, copies_of(data)

    def expected(**values: NDArray) -> NDArray:
        likelihood = fit.model.with_values(values).likelihood
        return likelihood.host_log_density(data.obs, f).mean(axis=0)

    def scores(which: str) -> NDArray:
        value = params[which].value
        inward = value - outward * _NUDGE * (np.abs(value) or 1.0)
        return np.nan_to_num(expected() - expected(**{which: inward})) / _NUDGE

    own = scores(name)
    others = [scores(other) for other in names if other.startswith("likelihood.") and other != name]
    design = np.column_stack([np.zeros_like(own), *others])
    root = np.sqrt(copies)
    unexplained = own - design @ np.linalg.lstsq(root[:, None] * design, root * own, rcond=None)[0]
    error = np.linalg.norm(root * (unexplained - np.average(unexplained, weights=copies)))
    by_chance = min(_SIGNIFICANT * error, _SURE_SLOPE * copies.sum())
    return bool(copies @ own > max(_LEAST_SLOPE, by_chance))
