"""Maps between a bounded parameter and the real line."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import expit

from autoconj.gp.parameters.param import Bounds


def to_real(value: Array | NDArray, bounds: Bounds) -> Array | NDArray:
    """The log distance from one bound, the logit between two, or the value itself."""
    log = jnp.log if isinstance(value, Array) else np.log
    low, high = bounds
    if math.isinf(low):
        return value if math.isinf(high) else -log(high - value)
    return log(value - low) if math.isinf(high) else log(value - low) - log(high - value)


def from_real(real: Array | NDArray, bounds: Bounds) -> Any:
    """The inverse of `to_real`."""
    exp, sigmoid = (jnp.exp, jax.nn.sigmoid) if isinstance(real, Array) else (np.exp, expit)
    low, high = bounds
    if math.isinf(low):
        return real if math.isinf(high) else high - exp(-real)
    return low + (exp(real) if math.isinf(high) else (high - low) * sigmoid(real))


def log_jacobian(real: Array, bounds: Bounds) -> Array:
    """log |d from_real / d real|, elementwise."""
    low, high = bounds
    if math.isinf(low):
        return jnp.zeros_like(real) if math.isinf(high) else -real
    if math.isinf(high):
        return real
    return math.log(high - low) - jax.nn.softplus(real) - jax.nn.softplus(-real)


def off_the_bounds(value: NDArray, bounds: Bounds) -> NDArray:
    """`value`, with elements that sit on a bound moved just inside, where `to_real` is finite."""
    low, high = bounds
    # Near enough to honour the start, and far enough for the gradient not to have vanished.
    margin = 0.01 * np.minimum(high - low, np.where(value == 0, 1.0, np.abs(value)))
    return np.where(value <= low, value + margin, np.where(value >= high, value - margin, value))
