"""Warnings about a fit that converged, but whose answer may not be the one that was wanted."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.weights import copies_of
from autoconj.data.dataset import Dataset
from autoconj.errors import ConvergenceWarning
from autoconj.gp.latents import role_of
from autoconj.gp.model import GP
from autoconj.gp.parameters.limits import limits_reached
from autoconj.likelihood.quadrature import normal_points
from autoconj.runtime import warn

_FEWEST_ROWS = 4  # with fewer, 90% intervals held about half of new y in simulations
# A one-sided score test at 5%: data that suit the bound itself press on it half of the time.
_SIGNIFICANT = 1.645
_LEAST_SLOPE = 0.5  # nats for a factor of e; a flatter objective has nothing to gain beyond
_VANISHED = 1e-3  # of the starting variance: log odds or log rates then vary by 0.03
_NUDGE = 1e-4  # for finite differences, relative to the value
_POINTS = 32  # for the average over f, whose error is then far below that of the test


def warn_if_unreliable(
    fit: Any, names: tuple[str, ...], count: float, rows: Callable[[], Dataset]
) -> None:
    """Warn if `count` rows are too few to learn `names`, or the data press one against a limit.

    `count` is their total weight. `rows` gives the training rows or a sample of them, and is
    called only if a limit was reached.
    """
    if count < _FEWEST_ROWS and any(role_of(name) != "mean" for name in names):
        warn(
            f"{count:g} row(s) cannot tell how much f varies or how noisy y is, so intervals may "
            "be far too narrow. Give the parameters values, and pass learn=False. Any sample "
            "weights count as rows: if yours are relative, scale them to a mean of 1.",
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
    return bool(copies @ own > max(_LEAST_SLOPE, _SIGNIFICANT * error))
