"""Derivatives of any order of an elementwise function."""

import functools
from collections.abc import Callable

from jax import Array

from autoconj.likelihood.special import slope


def derivative(function: Callable[[Array], Array], x: Array, order: int) -> Array:
    for _ in range(order):
        function = functools.partial(slope, function)
    return function(x)
