"""Reports give the median and the range of each figure, and never mix up two rows."""

import pytest

from benchmarks.common import table_of_spreads


def test_each_number_becomes_its_median_and_range():
    runs = [[["a", a], ["b", b]] for a, b in [(1.0, 30.0), (9.0, 10.0), (2.0, 20.0)]]
    lines = table_of_spreads(["name", "time"], runs).splitlines()
    assert lines[2:] == ["| a | 2 (1 to 9) |", "| b | 20 (10 to 30) |"]
    assert "| a | 2.0 (1.0 to 9.0) |" in table_of_spreads(["name", "time"], runs, ".1f")


def test_runs_whose_rows_differ_are_refused():
    with pytest.raises(ValueError, match="differ"):
        table_of_spreads(["name", "time"], [[["a", 1.0]], [["b", 1.0]]])
