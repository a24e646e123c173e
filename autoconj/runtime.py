"""What every entry point runs under: float64, BLAS threads, a bound on caches, warnings."""

import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be limited.
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from autoconj.programs import ProgramBudget

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _ProcessState:
    """What entry points on all threads share: the budget of programs, and the limit on BLAS.

    BLAS is held at one thread, since its threads would fight XLA's. The limit is process-wide, so
    the first caller sets it and the last one restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._budget = ProgramBudget()
        self._controller: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._budget.enforce(busy=self._callers > 0)
            if self._callers == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
                _hand_back(self._controller)
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limit.restore_original_limits()
                _hand_back(self._controller)


def _hand_back(controller: ThreadpoolController) -> None:
    """threadpoolctl ignores all other threads until the one that set a limit leaves a block."""
    with controller.limit():
        pass


_process_state = _ProcessState()


@contextmanager
def numerics() -> Iterator[None]:
    """Float64, one BLAS thread and the libraries' default handling of NaN, restored afterwards.

    Each new thread must enter it again. Trial steps overflow by design, and tails underflow.
    """
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="warn", under="ignore"),
        _process_state,
    ):
        yield


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run a public function under `numerics`."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with numerics():
            return function(*args, **kwargs)

    return wrapped


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def progress_bar(total: int | None, label: str, progress: bool | None) -> tqdm:
    """A bar that, unless `progress` says otherwise, shows only for long work in a terminal."""
    try:
        shown = sys.stderr.isatty() if progress is None else progress
        sys.stderr.write("")
    except (AttributeError, ValueError):  # a service or a windowed program has none, or closed it
        shown = False
    return tqdm(total=total, desc=label, disable=not shown, delay=0 if progress else 1, leave=False)
