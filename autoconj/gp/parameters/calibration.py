"""Giving a parameter its starting value, default prior and natural step, from a typical size."""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from autoconj.gp.parameters import priors
from autoconj.gp.parameters.param import REAL, Bounds, Calibration, Param, check_within, intersect
from autoconj.gp.parameters.transforms import off_the_bounds, to_real

_LOCATION_REACH = 1e8  # in spreads; further out, rounding would hide a change of one spread
_BOUNDED_REACH = 25.0  # on the log or logit scale, which ends within 1e-11 of a bound


def calibrated_scale(
    param: Param,
    name: str,
    typical: ArrayLike,
    *,
    log_spread: float = 1.5,
    reach: tuple[float, float] = (12.0, 12.0),
    step: ArrayLike = 1.0,
) -> Param:
    """Calibrate a parameter that is known to within a factor.

    Its default prior is log-normal about `typical`, with `log_spread`. Optimisers may go `reach`
    below and above it on the unconstrained scale, which keeps factorisations well conditioned.
    The defaults suit a lengthscale: 95% of the prior lies within a factor of 20, and a column whose
    lengthscale is e¹² times the usual has no effect.
    """
    param, typical = _with_starting_value(param, name, typical)
    low, high = param.bounds
    if param.bounds == REAL:
        return calibrated_location(param, name, typical, np.maximum(np.abs(typical), 1.0))
    prior: priors.Prior
    # A bound this far above cuts off little of a log-normal prior.
    if low >= 0 and high > 50 * typical.max():
        prior = priors.LogNormal(np.log(typical), log_spread)
    elif math.isfinite(high - low):
        prior = priors.Uniform(low, high)
    else:
        prior = priors.Normal(typical, 3 * np.maximum(np.abs(typical), 1.0))
    centre = np.asarray(to_real(typical, param.bounds))
    return _with_calibration(param, prior, step, centre - reach[0], centre + reach[1])


def calibrated_location(param: Param, name: str, typical: ArrayLike, spread: ArrayLike) -> Param:
    """Calibrate a parameter that is known to within a few `spread` of `typical`."""
    param, typical = _with_starting_value(param, name, typical)
    width = np.asarray(spread, dtype=np.float64)
    width = np.broadcast_to(width if typical.ndim else width.mean(), typical.shape)
    prior = priors.Normal(typical, 2 * width)
    centre = np.asarray(to_real(typical, param.bounds))
    step, reach = (
        (width, _LOCATION_REACH * width) if param.bounds == REAL else (1.0, _BOUNDED_REACH)
    )
    return _with_calibration(param, prior, step, centre - reach, centre + reach)


def _with_calibration(
    param: Param, prior: priors.Prior, step: ArrayLike, floor: NDArray, ceiling: NDArray
) -> Param:
    start = to_real(off_the_bounds(param.value, param.bounds), param.bounds)
    steps = np.broadcast_to(np.asarray(step, dtype=np.float64), param.value.shape)
    # A user's start may lie outside the usual reach, and must be free to move from there.
    floor, ceiling = np.minimum(floor, start - steps), np.maximum(ceiling, start + steps)
    limits = np.asarray(floor), np.asarray(ceiling)
    return param.replace(calibration=Calibration(prior, steps, *limits))


def _with_starting_value(param: Param, name: str, size: ArrayLike) -> tuple[Param, NDArray]:
    """The parameter with a value, and `size` shaped like that value and inside the bounds."""
    typical = np.asarray(size, dtype=np.float64)
    bounds = param.bounds
    if param.prior is not None and not param.fixed:
        low, high = param.prior.support()
        bounds = intersect(bounds, (float(low), float(high)), f"{name}, given its prior,")
        check_within(param.value, bounds, f"{name}, given its prior,")
    if param.value is not None and param.value.shape != typical.shape:
        if param.value.ndim and typical.ndim:
            raise ValueError(
                f"{name} has shape {param.value.shape}, but these data need {typical.shape}. "
                "Give one value for each, or a single number."
            )
        typical = np.full(param.value.shape, np.sqrt(np.mean(typical**2)) if typical.ndim else size)
    typical = _moved_inside(typical, bounds)
    value = param.value
    if param.prior is not None:
        plausible = _within_prior_bulk(typical, param.prior, name)
        value = _moved_inside(plausible, bounds) if value is None else value
    return param.replace(value=typical if value is None else value, bounds=bounds), typical


def _moved_inside(value: NDArray, bounds: Bounds) -> NDArray:
    """`value`, with elements outside the bounds replaced by one well within them."""
    low, high = bounds
    if math.isfinite(high - low):
        fallback = 0.5 * (low + high)
    elif math.isfinite(low):
        fallback = low + (abs(low) or 1.0)
    else:
        fallback = high - (abs(high) or 1.0)
    return np.where((value > low) & (value < high), value, fallback)


def _within_prior_bulk(typical: NDArray, prior: priors.Prior, name: str) -> NDArray:
    """`typical`, moved into the central 90% of the user's prior, as a few draws show it."""
    if any(leaf.shape not in ((), typical.shape) for leaf in jax.tree.leaves(prior)):
        raise ValueError(
            f"The arguments of {prior!r} do not match {name}, which has shape {typical.shape}. "
            "Give single numbers, or one for each element."
        )
    draws = prior.sample(np.random.default_rng(0), (201, *typical.shape))
    return np.asarray(np.clip(typical, *np.quantile(draws, [0.05, 0.95], axis=0, method="nearest")))
