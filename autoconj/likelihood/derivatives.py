"""Derivatives of any order of an elementwise function."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.experimental.jet import jet

from autoconj.likelihood.special import slope

_NESTED_ORDERS = 3  # up to here, nesting gives the smaller program


def derivative(function: Callable[[Array], Array], x: Array, order: int) -> Array:
    """Nested forward mode doubles in size with each order, so Taylor mode takes the high ones."""
    if order > _NESTED_ORDERS:
        direction = [jnp.ones_like(x), *[jnp.zeros_like(x)] * (order - 1)]
        try:
            return jet(function, (x,), (direction,))[1][-1]
        except KeyError:
            pass  # Taylor mode has no rule for a few functions, such as lgamma.
    for _ in range(order):
        function = functools.partial(slope, function)
    return function(x)
