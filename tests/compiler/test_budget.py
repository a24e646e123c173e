"""The time budget that keeps symbolic work from hanging."""

import gc
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from autoconj.compiler.common.time_limit import within


def spin():
    while True:
        sum(range(100))


def test_the_budget_stops_work_on_any_thread_and_nests():
    assert within(5, divmod, 7, 2) == (3, 1)
    assert within(0.05, lambda: (within(60, spin), "inner")) is None
    assert within(60, lambda: (within(0.05, spin), "outer")) == (None, "outer")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(within, 0.05, spin).result() is None
    with pytest.raises(ZeroDivisionError):
        within(5, divmod, 1, 0)


@pytest.mark.parametrize("has_thread_clock", {hasattr(time, "pthread_getcpuclockid"), False})
def test_waiting_uses_none_of_the_budget(has_thread_clock, monkeypatch):
    """Where a thread has a clock of its own, that holds even while another thread works."""
    done = threading.Event()
    if not has_thread_clock:
        monkeypatch.delattr(time, "pthread_getcpuclockid", raising=False)
        assert within(0.05, spin) is None
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(within, 0.1, done.wait)
        within(0.3, spin) if has_thread_clock else time.sleep(0.3)
        done.set()
        assert waiting.result() is True


@pytest.mark.parametrize("kind", ["__del__", "finalize", "collected weak reference"])
def test_a_finaliser_that_outlasts_the_budget_is_not_interrupted(kind):
    finished, references = [], []

    def clean_up(*_):
        end = time.thread_time() + 0.3
        while time.thread_time() < end:
            sum(range(100))
        finished.append(True)

    class Plain:
        pass

    class Finalised:
        def __del__(self):
            clean_up()

    def work():
        if kind == "__del__":
            Finalised()
        elif kind == "finalize":
            weakref.finalize(Plain(), clean_up)
        else:
            cycle = Plain()
            cycle.itself = cycle
            references.append(weakref.ref(cycle, clean_up))
            del cycle
            gc.collect()
        spin()

    assert within(0.05, work) is None
    assert finished


COLLECTING_IN_THE_WATCHDOG = """
import gc, threading, time
from autoconj.compiler.common.time_limit import within

def narrow(depth):
    return narrow(depth - 1) if depth else sum(range(2000))

def wide(depth, a=1, b=2, c=3, d=4, e=5, f=6, g=7, h=8):
    return wide(depth - 1) if depth else sum(range(2000))

def spin():
    while True:  # Frames of two sizes overwrite each other.
        narrow(30), wide(30)

def let_the_work_go_on(phase, info):
    if threading.current_thread() is not threading.main_thread():
        time.sleep(1e-4)

gc.callbacks.append(let_the_work_go_on)
gc.set_threshold(1)
print({within(0.03, spin) for _ in range(20)}, gc.isenabled())
"""


def test_a_collection_in_the_watchdog_does_not_make_it_read_freed_frames():
    """In a new process, since that would crash it."""
    command = [sys.executable, "-c", COLLECTING_IN_THE_WATCHDOG]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, "{None} True\n", "")
