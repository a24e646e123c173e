"""The time budget that keeps symbolic work from hanging."""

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
