"""The check of intervals on held-out rows, with errors whose law is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from autoconj import GP, Censored
from autoconj.approximate.svi.neighbours.held_out import check_coverage
from autoconj.data.dataset import prepare
from tests.small_fits import from_zoo

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.slow]
ROWS = 2000
NORMAL = np.random.default_rng(0).normal(size=ROWS)


def coverage(y, variance=1.0, sample_weight=None):
    """Where f is N(0, variance) at every row, and the noise has variance 1."""
    model = GP(from_zoo("gaussian", sigma=1.0))
    posterior = SimpleNamespace(marginals=lambda *_: (np.zeros(ROWS), np.full(ROWS, variance)))
    data = prepare(model.likelihood, np.arange(ROWS), y, None, sample_weight)
    return check_coverage(model, posterior, data)


def test_intervals_that_cover_are_left_alone():
    found = coverage(np.sqrt(2) * NORMAL)
    assert found.widening == 1 and found.doubt is None


def test_a_variance_that_is_too_small_is_widened_to_the_true_one():
    found = coverage(np.sqrt(6 + 1) * NORMAL)
    assert found.widening == pytest.approx(6, rel=0.15) and found.doubt is None


def test_tails_that_no_variance_fits_are_reported():
    found = coverage(np.where(np.arange(ROWS) % 4, 0.5, 8) * NORMAL)
    assert found.widening > 1 and "does not describe its errors" in found.doubt


def test_noise_that_is_too_small_is_reported_and_not_blamed_on_f():
    found = coverage(2 * NORMAL, variance=1e-4)
    assert found.widening == 1 and "90% hold 5" in found.doubt


def test_noise_far_narrower_than_f_biases_no_level():
    found = coverage(1000 * norm.ppf((np.arange(ROWS) + 0.5) / ROWS), variance=1e6)
    np.testing.assert_allclose(found.before, [0.5, 0.9, 0.99], atol=0.01)


def test_light_rows_and_open_intervals_are_no_misses():
    is_wild = np.arange(ROWS) % 2 == 0
    y = np.where(is_wild, -50, np.sqrt(2) * NORMAL)
    assert coverage(y, sample_weight=np.where(is_wild, 1e-3, 1)).widening == 1
    assert coverage(Censored(y, np.where(is_wild, np.inf, y))).widening == 1
