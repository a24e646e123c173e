"""The public face of πφ: moments, shapes, seeds and refusals."""

import numpy as np
import pytest
from scipy import stats

from tests.compiler.exact import with_phi

STUDENT = "(1 + r/4)**(-5/2)"


def test_moments_and_closed_forms_broadcast():
    c = np.array([[0.0], [2.0]])
    tilted, law = with_phi(STUDENT).tilted(c), stats.gamma(2.5, scale=1 / (4 + c**2))
    np.testing.assert_allclose(tilted.mean(), law.mean())
    np.testing.assert_allclose(tilted.var(), law.var())
    np.testing.assert_allclose(tilted.cumulant(3), 5 / (4 + c**2) ** 3)
    for k in (0, 3):
        np.testing.assert_allclose(tilted.moment(k), law.moment(k))
    for name in ("pdf", "cdf", "ppf"):
        np.testing.assert_allclose(
            getattr(tilted, name)([0.1, 0.7]), getattr(law, name)([0.1, 0.7])
        )
    assert tilted.sample(3).shape == (3, 2, 1)
    assert tilted.sample(0).shape == (0, 2, 1)


def test_moments_are_infinite_under_a_heavy_tail():
    tilted = with_phi("exp(-sqrt(r))").tilted(0)
    assert tilted.mean() == tilted.var() == tilted.moment(2) == np.inf


def test_ends_of_the_range():
    tilted = with_phi("exp(-sqrt(r))").tilted(1, method="inversion")
    x = [-np.inf, -1, 0, 1e-300, 1e300, np.inf]
    np.testing.assert_allclose(tilted.cdf(x), [0, 0, 0, 0, 1, 1], atol=1e-9)
    np.testing.assert_allclose(tilted.pdf(x), 0, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "inversion"])
def test_atoms_have_steps_and_no_density(method):
    tilted = with_phi("0.9*exp(-r/2) + 0.1*exp(-r/50)").tilted(0, method=method)
    np.testing.assert_allclose(tilted.cdf([0.01, 0.02, 0.3, 0.5]), [0, 0.1, 0.1, 1])
    np.testing.assert_allclose(tilted.ppf([0, 0.1, 0.11, 1]), [0.02, 0.02, 0.5, 0.5])
    with pytest.raises(ValueError, match="no density"):
        tilted.pdf(0.5)


def test_the_seed_fixes_the_draws_and_blocks_do_not_repeat():
    tilted = with_phi(STUDENT).tilted(1)
    draws = tilted.sample(3000, seed=5)
    np.testing.assert_array_equal(draws, tilted.sample(3000, seed=5))
    assert len({*draws, *tilted.sample(3000, seed=6)}) == 6000


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda own: own.tilted(np.nan), ValueError, "tilt"),
        (lambda own: own.tilted(1, method="euler"), ValueError, "'auto' or 'inversion'"),
        (lambda own: own.tilted(1).cdf(np.nan), ValueError, "no NaN"),
        (lambda own: own.tilted(1).pdf("one"), ValueError, "real numbers"),
        (lambda own: own.tilted([1, 2]).cdf([1, 2, 3]), ValueError, "broadcast"),
        (lambda own: own.tilted(1).ppf(1.5), ValueError, "between 0 and 1"),
        (lambda own: own.tilted(1).sample(-1), ValueError, "n must"),
        (lambda own: own.tilted(1).sample(10**12), ValueError, "n must"),
        (lambda own: own.tilted(1).cumulant(0), ValueError, "order"),
        (lambda own: own.tilted(1).moment("2"), TypeError, "whole number"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(with_phi(STUDENT))
