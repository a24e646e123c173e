"""Turns the compiler's source text into a module that runs."""

import functools
import hashlib
import linecache
import weakref
from types import ModuleType

import numpy as np


@functools.lru_cache(maxsize=512)
def load(source: str, on_numpy: bool = False) -> ModuleType:
    """Run emitted source. Only the compiler's own output belongs here, never a file's contents.

    `on_numpy` puts NumPy in the place of jax.numpy, for work on the host that needs no compiling.
    """
    filename = f"<autoconj likelihood {hashlib.sha256(source.encode()).hexdigest()[:8]}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    module = ModuleType("emitted")
    weakref.finalize(module, linecache.cache.pop, filename, None)
    exec(compile(source, filename, "exec"), vars(module))
    if on_numpy:
        vars(module)["jnp"] = np
    return module
