import pytest

from autoconj.data import limits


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


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "2000"}),
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "2000"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "2000"}),
    ],
)
def test_limits_of_control_groups_are_found(tmp_path, membership, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    assert limits.cgroup_limits(tmp_path) == []
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert limits.cgroup_limits(tmp_path) == [2000]
