"""Compiling for small fits, where XLA's optimiser takes longer than the work that it saves."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax

_SMALL_ROWS = 512
# Each about halves the time to compile. Not every version of XLA knows both.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def jit_for(rows: int, function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function`, jitted as suits data of this many rows, with these static arguments."""
    return _jitted(function, static, rows <= _SMALL_ROWS)


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], hasty: bool) -> Any:
    options = _known_options() if hasty else None
    return jax.jit(function, static_argnames=static, compiler_options=options)


@cache
def _known_options() -> dict[str, Any]:
    known, nothing = {}, jax.jit(lambda: None).lower()
    for name, value in _HASTY.items():
        with suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
