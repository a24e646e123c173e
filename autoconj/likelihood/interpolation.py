"""A costly smooth function at many points, from its values at a few; on JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

_NODES = 48  # Resolves exp(f) or log Φ(f) over the range of f that a posterior spans.
_TOLERANCE = 1e-7  # On the last coefficients; a thousand rows then sum to within 1e-4.
_POINTS = chebyshev.chebpts1(_NODES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODES - 1))


def interpolated(function: Callable[[Array], Array], x: Array) -> Array:
    """The elementwise `function` at x, by a Chebyshev series if that converges, else directly."""
    if x.size <= 4 * _NODES:  # Too few points to repay the further copies of the program.
        return function(x)
    low, high = jax.lax.stop_gradient((x.min() - 1e-3, x.max() + 1e-3))
    middle, radius = (low + high) / 2, (high - low) / 2

    def series() -> Array:
        return _TO_COEFFICIENTS @ function(middle + radius * _POINTS)

    def by_series(x: Array) -> Array:
        t = (x - middle) / radius

        def clenshaw(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple, None]:
            return (coefficient + 2 * t * pair[0] - pair[1], pair[0]), None

        first, second = jax.lax.scan(clenshaw, (0 * t, 0 * t), series(), reverse=True)[0]
        return first - t * second

    # The test is kept from the gradient, to which a node that overflows would bring a NaN.
    converged = jnp.abs(jax.lax.stop_gradient(series())[-4:]).max() < _TOLERANCE
    # Without a checkpoint, the branch not taken would still reserve its memory for the gradient.
    return jax.lax.cond(converged, by_series, jax.checkpoint(function), x)
