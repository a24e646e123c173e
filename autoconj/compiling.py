"""Compiling quickly, since XLA's optimiser can take longer than the work that it saves."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import jax

from autoconj.runtime import cores, entry_point

# The older emitters halve the time to compile, but do not vectorise, and passes over many rows feel
# that. No optimisation halves it again and halves the speed of elementwise code too.
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
_OPTIMISATION = "xla_backend_optimization_level"
# Unless told, XLA compiles a program in 32 parts, and each has an overhead.
_PARTS = "xla_cpu_parallel_codegen_split_count", cores()
# YNNPACK shares even a small sum between threads, which take longer to wake than the sum takes.
_OWN_SUMS = "xla_cpu_experimental_ynn_fusion_type", ""
_SMALL_ROWS, _LARGE_ROWS = 512, 400_000
# Up to here the older emitters save a sampler more compiling than they add to its default run.
_SMALL_SAMPLED_ROWS = 128


def jit_for(
    rows: int, function: Callable[..., Any], *static: str, censored: bool = False
) -> Callable[..., Any]:
    """`function`, jitted as suits data of this many rows, with these static arguments.

    A `censored` row takes an integral over y, so even a few such rows are worth optimising for.
    """
    if rows <= _SMALL_ROWS and not censored:
        return _jitted(function, static, (_OLDER_EMITTERS, (_OPTIMISATION, 0), _PARTS))
    return quick_jit(function, *static) if rows <= _LARGE_ROWS else _jitted(function, static, ())


def quick_jit(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function`, jitted to compile in under half the time, and to run somewhat slower."""
    return _jitted(function, static, (_OLDER_EMITTERS, (_OPTIMISATION, 1), _PARTS))


def jit_for_many_calls(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """`function`, jitted for thousands of calls of about a millisecond each."""
    return _jitted(function, static, (_OLDER_EMITTERS, _OWN_SUMS, _PARTS))


def jit_sampler_for(rows: int, function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jit_for`, for a loop of thousands of iterations, which is always worth optimising."""
    return _jitted(function, (), (_OLDER_EMITTERS,) if rows <= _SMALL_SAMPLED_ROWS else ())


def compile_ahead(jitted: Any, *arguments: Any) -> None:
    """Trace here and compile on another thread, so that the caller can trace the next function.

    The call with such arguments finds the result in JAX's cache, and raises any error itself.
    """
    in_background(jitted.lower(*arguments).compile)


def in_background(function: Callable[..., Any], *arguments: Any) -> Future:
    """Call `function` on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(entry_point(function), *arguments)
    pool.shutdown(wait=False)
    return future


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...], wanted: tuple) -> Any:
    return jax.jit(function, static_argnames=static, compiler_options=dict(_known(wanted)))


@cache
def _known(options: tuple) -> tuple:
    """Those of the options that this version of XLA has."""
    if not options:
        return ()
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None).lower().compile(dict(options))
        return options
    return () if len(options) == 1 else _known(options[:1]) + _known(options[1:])
