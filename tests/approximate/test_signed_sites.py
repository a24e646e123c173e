"""The host site algebra against plain matrix inverses."""

import numpy as np
import pytest

from autoconj.approximate.full.signed import condition_signed, shared_posterior
from tests.approximate.full_cases import SKLEARN_KERNEL

X = np.linspace(0, 4, 6)[:, None]
K = SKLEARN_KERNEL(X)
SHIFT = np.array([1.0, -2.0, 0.5, 0.0, 3.0, -1.0])
PRECISIONS = np.array(
    [
        [1.0, 2.0, 0.5, 3.0, 1e9, 0.1],
        [4.0, -0.3, 5.0, 0.0, -1e-9, 2.0],
        [-0.05, -0.1, -0.02, -0.1, -0.03, -0.1],
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    ]
)


def covariance_of(precision):
    return np.linalg.inv(np.linalg.inv(K) + np.diag(precision))


@pytest.mark.parametrize("precision", PRECISIONS)
def test_conditioning_matches_the_direct_formulas(precision):
    found, covariance = condition_signed(K, precision, SHIFT), covariance_of(precision)
    mean, ratio = covariance @ SHIFT, np.linalg.solve(K, covariance)
    twice = np.trace(ratio) + mean @ np.linalg.solve(K, mean) - 6 - np.linalg.slogdet(ratio)[1]
    np.testing.assert_allclose(found.offset, mean, atol=1e-10)
    np.testing.assert_allclose(found.variance, np.diag(covariance), rtol=1e-9)
    assert found.divergence == pytest.approx(twice / 2, abs=1e-6)
    np.testing.assert_allclose(K - K @ found.shrinkage() @ K, covariance, atol=1e-10)
    _, _, shrink, spread = found.posterior(X)
    np.testing.assert_allclose(spread.T @ spread, shrink.T @ shrink - found.shrinkage(), atol=1e-10)


def test_sites_that_leave_no_proper_gaussian_are_rejected():
    assert condition_signed(K, np.array([1.0, -5.0, 1.0, 1.0, 1.0, 1.0]), SHIFT) is None


def test_latent_functions_keep_their_own_covariances_in_a_shared_posterior():
    parts = [condition_signed(K, precision, SHIFT) for precision in PRECISIONS]
    _, _, shrink, spreads = shared_posterior(K, PRECISIONS.T, parts, X)
    for precision, spread in zip(PRECISIONS, spreads, strict=True):
        found = K - K @ (shrink.T @ shrink - spread.T @ spread) @ K
        np.testing.assert_allclose(found, covariance_of(precision), atol=1e-9)
