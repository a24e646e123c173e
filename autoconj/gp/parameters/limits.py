"""Learned parameters that ended on a limit which the user did not set."""

import math

import numpy as np

from autoconj.gp.parameters.param import REAL, Param
from autoconj.gp.parameters.transforms import to_real
from autoconj.likelihood.base import BaseLikelihood

# A bound is infinitely far on the unconstrained scale, so a fit only comes close to it.
_CLOSE = 0.01


def limits_reached(likelihood: BaseLikelihood) -> dict[str, tuple[int, str]]:
    """For each such parameter of a fitted likelihood: the way out, ±1, and the limit.

    Left out are limits at which the model just becomes a simpler one: no noise, a share of 0, or a
    shape such as Student-t's nu that grows without end. All of a kernel's limits are of that kind.
    """
    reached = {}
    for name, param in likelihood.params.items():
        if param.fixed or param.value is None:
            continue
        ends = likelihood.narrowed_bounds.get(name, (None, None))
        limit = _narrowed_bound(param, *ends) or _search_limit(param, likelihood.units.get(name, 0))
        if limit:
            reached[f"likelihood.{name}"] = limit
    return reached


def _narrowed_bound(param: Param, low: float | None, high: float | None) -> tuple[int, str] | None:
    width = param.bounds[1] - param.bounds[0]
    for outward, side, end in ((-1, "lower", low), (1, "upper", high)):
        if end and abs(param.value - end) < _CLOSE * min(width, abs(end)):
            return outward, f"{side} bound of {end:g}"
    return None


def _search_limit(param: Param, power: float) -> tuple[int, str] | None:
    """`power` is that of f's unit in the parameter, so a noise scale has 1 and a precision -2."""
    if param.calibration is None or math.isfinite(param.bounds[1] - param.bounds[0]):
        return None
    with np.errstate(divide="ignore"):
        real = to_real(param.value, param.bounds)
    is_location, margin = param.bounds == REAL, _CLOSE * param.calibration.step
    if real <= param.calibration.floor + margin and (power < 0 or is_location):
        return -1, "lower search limit"
    if real >= param.calibration.ceiling - margin and (power > 0 or is_location):
        return 1, "upper search limit"
    return None
