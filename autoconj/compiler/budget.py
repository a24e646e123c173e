"""A time limit for symbolic work, which SymPy does not offer."""

import ctypes
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")

_POLL_SECONDS = 0.02


def _raise_in(thread: int, exception: type[BaseException]) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(exception))


def within(seconds: float, function: Callable[..., Result], *args: Any) -> Result | None:
    """`function(*args)`, or None if it needs more than `seconds`. Calls may nest.

    A watchdog raises inside the calling thread, which works where signals do not: off the main
    thread and on Windows. Time spent waiting for a busy processor does not count.
    """

    class Expired(BaseException):
        """Not an Exception, so that SymPy's own handlers let it through."""

    caller, finished = threading.get_ident(), threading.Event()
    deadline = time.process_time() + seconds
    running = True

    def watch() -> None:
        pause = seconds
        while not finished.wait(pause):
            pause = max(deadline - time.process_time(), _POLL_SECONDS)
            if time.process_time() >= deadline and running:
                _raise_in(caller, Expired)
                pause = 10 * _POLL_SECONDS

    watchdog = threading.Thread(target=watch, daemon=True)
    try:
        try:
            watchdog.start()
            return function(*args)
        finally:
            running = False
            finished.set()
            # An exception already on its way arrives here at the latest.
            watchdog.join()
    except Expired:
        finished.set()
        return None
