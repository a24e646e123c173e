"""Compiling quickly, since XLA's optimiser can take longer than the work that it saves."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import jax

_SMALL_ROWS = 512
# Each about halves the time to compile. The older emitters slow a step by about 5%, and no
# optimisation halves the speed of elementwise code, so that is for small fits alone.
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
_NO_OPTIMISATION = "xla_backend_optimization_level", 0


def jit_for(rows: int, function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function`, jitted as suits data of this many rows, with these static arguments."""
    return _jitted(function, static, rows <= _SMALL_ROWS)


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], small: bool) -> Any:
    wanted = [_OLDER_EMITTERS, _NO_OPTIMISATION] if small else [_OLDER_EMITTERS]
    options = {name: value for name, value in wanted if _is_known(name, value)}
    return jax.jit(function, static_argnames=static, compiler_options=options)


@cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile({option: value})
        return True
    return False
