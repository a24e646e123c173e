import numpy as np
import pytest

from autoconj.data import limits
from autoconj.options import check_seed, flag, whole_number


@pytest.fixture
def memory(monkeypatch):
    return lambda size: monkeypatch.setattr(limits, "machine_memory", lambda: size)


def test_dense_methods_stop_at_the_stated_rows_however_large_the_machine(memory):
    memory(1e15)
    limits.check_dense(20_000, "cavi")
    with pytest.raises(ValueError, match=r"cavi on 20,001 rows .* 19\.2 GB.*autoconj\.svi"):
        limits.check_dense(20_001, "cavi")


def test_a_small_machine_stops_them_sooner(memory):
    memory(8e9)
    limits.check_dense(10_000, "gibbs")
    with pytest.raises(ValueError, match=r"9\.6 GB of memory, and this machine has 8\.0 GB"):
        limits.check_dense(10_000, "gibbs", copies=2)


def test_stored_draws_are_limited(memory):
    memory(1e15)
    limits.check_draws(4, 250_000, 1000)
    with pytest.raises(ValueError, match=r"32\.0 GB of memory, and the limit is 8\.0 GB.*thin"):
        limits.check_draws(4, 1_000_000, 1000)
    memory(2e9)
    with pytest.raises(ValueError, match=r"limit is 1\.0 GB"):
        limits.check_draws(4, 250_000, 1000)


@pytest.mark.parametrize("value", [1000, 1e3, np.int32(1000), np.float32(1000)])
def test_whole_numbers_of_any_type(value):
    whole = whole_number(value, "draws", 1)
    assert whole == 1000 and type(whole) is int


@pytest.mark.parametrize("value", [0, -1, 2.5, np.nan, np.inf, True, "3", None])
def test_other_counts_are_refused_by_name(value):
    with pytest.raises((TypeError, ValueError), match="draws must be"):
        whole_number(value, "draws", 1)


@pytest.mark.parametrize("seed", [-1, 2**63, None, np.random.default_rng(0)])
def test_bad_seeds(seed):
    with pytest.raises((TypeError, ValueError), match="seed must be"):
        check_seed(seed)


def test_a_flag_is_not_read_by_its_truthiness():
    assert flag(np.True_, "learn") is True
    with pytest.raises(TypeError, match="learn must be True or False"):
        flag("no", "learn")
