"""Derivatives of any order of an elementwise function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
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


def by_forward_mode(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with all its derivatives made from forward-mode partials.

    The function must be elementwise in every array that has a tangent, and close over no tracer.
    Reverse mode then works through its while loops, stores nothing of their steps, and takes no
    NaN from a branch that `where` discards.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        value, partials = by_forward_mode(functools.partial(_partials, of_leaves, moving), *primals)
        return value, jax.tree.map(
            lambda slopes: sum(slopes[k] * tangents[i] for k, i in enumerate(moving)), partials
        )

    wrapped = jax.custom_jvp(of_leaves)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)


def _partials(function: Callable[..., Any], moving: list[int], *leaves: Any) -> tuple[Any, Any]:
    """The value, and along a new first axis its partial derivative in each moving leaf."""

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

    def along(direction: Array) -> tuple[Any, Any]:
        primals = [leaves[i] for i in moving]
        tangents = [jnp.full_like(x, step) for x, step in zip(primals, direction, strict=True)]
        return jax.jvp(of_moving, primals, tangents)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
