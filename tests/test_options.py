"""The checks of options that every inference call shares."""

import numpy as np
import pytest

from autoconj.options import check_seed, flag, whole_number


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
