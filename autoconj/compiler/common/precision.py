"""mpmath contexts of our own: its global precision belongs to the user."""

import threading
from functools import lru_cache

import mpmath


def context(digits: int) -> mpmath.MPContext:
    """One for each thread, because mpmath changes a context's precision as it works."""
    return _context(digits, threading.get_ident())


@lru_cache(maxsize=64)
def _context(digits: int, thread: int) -> mpmath.MPContext:
    own = mpmath.mp.clone()
    own.dps = digits
    return own
