"""Compiling quickly, since XLA's optimiser can take longer than the work that it saves."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from autoconj.runtime import entry_point

# Each option about halves the time to compile. The older emitters do not vectorise exp, which slows
# a step by about a tenth, and passes over many rows feel that. No optimisation halves the speed of
# elementwise code, so that is for small fits alone.
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
_NO_OPTIMISATION = "xla_backend_optimization_level", 0
_MOST_ROWS = {_OLDER_EMITTERS: 400_000, _NO_OPTIMISATION: 512}


def jit_for(rows: int, function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function`, jitted as suits data of this many rows, with these static arguments."""
    wanted = tuple(option for option, most in _MOST_ROWS.items() if rows <= most)
    return _jitted(function, static, wanted)


def compile_ahead(jitted: Any, *arguments: Any) -> None:
    """Trace here and compile on another thread, so that the caller can trace the next function.

    The call with such arguments finds the result in JAX's cache, and raises any error itself.
    """
    pool = ThreadPoolExecutor(1)
    pool.submit(entry_point(jitted.lower(*arguments).compile))
    pool.shutdown(wait=False)


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], wanted: tuple) -> Any:
    options = {name: value for name, value in wanted if _is_known(name, value)}
    return jax.jit(function, static_argnames=static, compiler_options=options)


@cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile({option: value})
        return True
    return False
