"""A bound on the compiled programs that a long-lived process keeps.

JAX keeps a program for every shape, likelihood and mean function that it has seen. Each holds
megabytes and up to hundreds of memory maps, and Linux ends a process at 65,530 maps.
"""

import gc
from pathlib import Path
from typing import Any

import jax
import jax.extend

# Growth that is allowed between releases: room for 20 to 40 fits that share no program.
MOST_NEW_MAPS = 15_000
# The same, for programs that use few maps and for systems that do not count them.
MOST_NEW_PROGRAMS = 600
# Beyond this many maps the next compilation may crash, so the user's programs must go as well.
CRITICAL_MAPS = 45_000
# JAX's own functions, such as jnp.where, keep a trace of every shape that we call them on.
_OWNERS = ("autoconj", "jax", "optax")


class ProgramBudget:
    """Releases autoconj's compiled programs when they have grown beyond the limits above."""

    def __init__(self) -> None:
        self._programs_seen = -1
        self._baseline: tuple[int, int] | None = None  # programs and maps after the last release

    def enforce(self, busy: bool) -> None:
        """While other calls run (`busy`), allow twice as much: they would have to recompile."""
        programs = count_programs()
        if programs == self._programs_seen:  # counting maps takes milliseconds
            return
        self._programs_seen, maps = programs, count_maps()
        old_programs, old_maps = self._baseline = self._baseline or (programs, maps)
        used = max((programs - old_programs) / MOST_NEW_PROGRAMS, (maps - old_maps) / MOST_NEW_MAPS)
        if used > (2 if busy else 1) or old_maps <= CRITICAL_MAPS < maps:
            release_programs()
            if old_maps <= CRITICAL_MAPS < count_maps():
                jax.clear_caches()
                gc.collect()
            self._baseline = count_programs(), count_maps()


def release_programs() -> None:
    """Drop what our jitted functions have traced and compiled. The user's functions keep theirs."""
    jitted: type = type(jax.jit(abs))
    functions: list[Any] = [found for found in gc.get_objects() if type(found) is jitted]
    for function in functions:
        if str(getattr(function, "__module__", "")).partition(".")[0] in _OWNERS:
            function.clear_cache()
    gc.collect()


def count_programs() -> int:
    """The compiled programs that are alive in this process."""
    return len(jax.extend.backend.get_backend().live_executables())


def count_maps() -> int:
    """The memory maps of this process, or 0 where the system does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
