"""Starting values and default priors for the likelihood's own parameters."""

import itertools
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from autoconj.gp.parameters import REAL, Param
from autoconj.gp.parameters.calibration import calibrated_location, calibrated_scale
from autoconj.gp.parameters.weighted import merged
from autoconj.gp.starting.constants import best_constants, log_densities, representatives
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.censoring import as_exact
from autoconj.likelihood.observations import WEIGHT

# The powers of y's unit in a shape, a scale, a variance, a rate and a precision.
_POWERS = (0, 1, 2, -1, -2)
_MOST_UNSET = 3  # each multiplies the search by five
_TEST_ROWS = 16  # a law that follows the unit does so on any rows


def started_likelihood(
    likelihood: BaseLikelihood, noise: float, units: Mapping[str, float]
) -> BaseLikelihood:
    """The likelihood with each parameter calibrated to `noise`, raised to its power in `units`."""

    def calibrated(name: str, param: Param) -> Param:
        power, dotted = units.get(name, 0.0), f"likelihood.{name}"
        if power == 0:
            typical = 1.0 if param.value is None else param.value
            # A shape may grow until, like Student-t's nu, it has reached its limiting law.
            return calibrated_scale(param, dotted, typical, log_spread=1.0, reach=(8.0, 14.0))
        if param.bounds == REAL:
            return calibrated_location(param, dotted, 0.0, noise**power)
        # Noise may grow without harm, but must not shrink until it is lost to rounding.
        quieter, louder = 9.0 * abs(power), 25.0 * abs(power)
        reach = (quieter, louder) if power > 0 else (louder, quieter)
        return calibrated_scale(param, dotted, noise**power, log_spread=2 * abs(power), reach=reach)

    params = {name: calibrated(name, param) for name, param in likelihood.params.items()}
    return likelihood.with_params(params)


def powers_of_y(likelihood: BaseLikelihood, obs: dict[str, NDArray]) -> dict[str, float]:
    """The power of y's unit in each unset parameter, such as 1 for σ in (y − exp(f))/σ.

    The compiler finds units only where y is a reading of f. These are the powers with which the
    best constant latents fit 2y as well as they fit y. Rows must be weighted, and y of order 1.
    """
    names = [name for name, param in likelihood.params.items() if param.value is None]
    if not 0 < len(names) <= _MOST_UNSET or likelihood.support not in ("real", "positive"):
        return {}
    obs = merged(np.zeros((len(obs["y"]), 0)), as_exact(obs))[1]
    rows, shares = representatives(obs, _TEST_ROWS)
    obs = {name: values[rows] for name, values in obs.items()} | {WEIGHT: shares * _TEST_ROWS}
    likelihood = started_likelihood(likelihood, 1.0, {})
    values = [likelihood.params[name].value for name in names]

    def best_fit(factor: float, powers: tuple[int, ...]) -> float:
        scaled = dict(zip(names, np.multiply(values, np.power(factor, powers)), strict=True))
        trial, trial_obs = likelihood.with_values(scaled), obs | {"y": factor * obs["y"]}
        f = np.zeros((len(rows), len(likelihood.latent_names)))
        f += best_constants(trial, trial_obs, f, list(range(f.shape[1])))
        return float(np.sum(shares * log_densities(trial, trial_obs, f)) + np.log(factor))

    original = best_fit(1.0, (0,) * len(names))
    for powers in sorted(itertools.product(_POWERS, repeat=len(names)), key=np.count_nonzero):
        if abs(best_fit(2.0, powers) - original) < 1e-5:
            return dict(zip(names, powers, strict=True))
    return {}
