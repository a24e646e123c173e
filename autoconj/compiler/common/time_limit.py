"""A time limit for symbolic work, and a lock on it: SymPy offers neither."""

import ctypes
import functools
import gc
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import mpmath

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_POLL_SECONDS = 0.03  # Small beside the shortest limit, and costs no noticeable CPU.
_RETRY_SECONDS = 0.3  # Long enough for the first exception to unwind the stack.


@dataclass
class _Limit:
    exception: type[BaseException]
    cpu_clock: Callable[[], float]
    deadline: float


class _Watchdog:
    """Raises in any thread whose time is up. It runs only while some limit is in force."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limits: dict[int, list[_Limit]] = {}
        self._thread: threading.Thread | None = None
        self._collecting_thread: int | None = None

    def depth(self) -> int:
        return len(self._limits.get(threading.get_ident(), ()))

    def push(self, limit: _Limit) -> None:
        with self._lock:
            self._limits.setdefault(threading.get_ident(), []).append(limit)
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._watch, daemon=True)
                self._thread.start()

    def unwind(self, depth: int) -> None:
        with self._lock:
            del self._limits.get(threading.get_ident(), [])[depth:]

    def note_collection(self, phase: str, _: dict[str, int]) -> None:
        self._collecting_thread = threading.get_ident() if phase == "start" else None

    def _watch(self) -> None:
        while True:
            time.sleep(_POLL_SECONDS)
            with self._lock:
                self._limits = {thread: own for thread, own in self._limits.items() if own}
                if not self._limits:
                    self._thread = None
                    return
                for thread, own in self._limits.items():
                    self._enforce(thread, own)

    def _enforce(self, thread: int, limits: list[_Limit]) -> None:
        limit = next((own for own in limits if own.cpu_clock() >= own.deadline), None)
        # An exception raised under the collector or a finaliser is printed and lost.
        if limit is None or thread == self._collecting_thread or _is_finalising(thread):
            return
        limit.deadline = limit.cpu_clock() + _RETRY_SECONDS  # In case a bare `except` swallows it.
        exception = ctypes.py_object(limit.exception)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception)


def _is_finalising(thread: int) -> bool:
    callbacks = [getattr(callback, "__code__", None) for callback in gc.callbacks]
    return any(
        frame.f_globals.get("__name__") in ("weakref", "_weakrefset")
        or frame.f_code.co_name == "__del__"
        or frame.f_code in callbacks
        for frame in _stack(thread)
    )


def _stack(thread: int) -> list[FrameType]:
    """Another thread's frames, innermost first."""
    # Python 3.11 may collect while it makes a frame object. The other thread then runs on, and
    # frees the frame that is being read.
    was_enabled, frames = gc.isenabled(), []
    gc.disable()
    try:
        frame = sys._current_frames().get(thread)
        while frame is not None:
            frames.append(frame)
            frame = frame.f_back
    finally:
        if was_enabled:
            gc.enable()
    return frames


_watchdog = _Watchdog()
gc.callbacks.append(_watchdog.note_collection)
_symbolic_work = threading.RLock()


def one_thread_at_a_time(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """SymPy sets and restores mpmath's global precision, which threads would corrupt."""

    @functools.wraps(function)
    def locked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # A time limit may interrupt SymPy before it has restored the precision.
        with _symbolic_work, mpmath.workprec(mpmath.mp.prec):
            return function(*args, **kwargs)

    return locked


def _cpu_clock() -> Callable[[], float]:
    """The calling thread's CPU time, as a clock that another thread can read."""
    if hasattr(time, "pthread_getcpuclockid"):
        return functools.partial(
            time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident())
        )
    # Elsewhere, a thread has used no more than the wall time, nor more than its process.
    wall, process = time.monotonic(), time.process_time()
    return lambda: min(time.monotonic() - wall, time.process_time() - process)


def within(seconds: float, function: Callable[..., Result], *args: Any) -> Result | None:
    """`function(*args)`, or None if it needs more than `seconds`. Calls may nest.

    A watchdog raises inside the calling thread, which works where signals do not: off the main
    thread and on Windows. Only the calling thread's CPU time counts.
    """

    class Expired(BaseException):
        """Not an Exception, so that SymPy's own handlers let it through."""

    depth = _watchdog.depth()
    try:
        try:
            clock = _cpu_clock()
            _watchdog.push(_Limit(Expired, clock, clock() + seconds))
            return function(*args)
        finally:
            _watchdog.unwind(depth)
            # An exception already on its way arrives at this call, still inside the handler.
            _watchdog.depth()
    except Expired:
        _watchdog.unwind(depth)
        return None
