"""mpmath contexts of our own: its global precision belongs to the user."""

import threading
from functools import lru_cache
from typing import Any

import mpmath

_MAX_BESSEL_ORDER = 200  # mpmath takes minutes at a huge order.


def context(digits: int) -> mpmath.MPContext:
    """One for each thread, because mpmath changes a context's precision as it works."""
    return _context(digits, threading.get_ident())


def besselk(mp: mpmath.MPContext, order: Any, z: Any) -> Any:
    """K_order(z), to a third of the context's digits: mpmath is slow at an exactly whole order."""
    if abs(order) > _MAX_BESSEL_ORDER:
        return mp.nan
    return mp.besselk(order + mp.mpf(10) ** -(mp.dps // 3), z)


@lru_cache(maxsize=64)
def _context(digits: int, thread: int) -> mpmath.MPContext:
    own = mpmath.mp.clone()
    own.dps = digits
    return own
