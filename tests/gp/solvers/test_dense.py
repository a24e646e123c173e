import jax
import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF

import likelihood_zoo as zoo
from autoconj import GP, kernels
from autoconj.gp.linalg import cholesky
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.sites import Sites

pytestmark = pytest.mark.usefixtures("float64")
K = 2 * RBF(1.0)(np.linspace(0, 4, 6)[:, None])
MEAN = np.linspace(-1, 1, 6)


def summarise(sites):
    law = condition_dense(K, MEAN, sites)
    response = jax.jacobian(law.deviation)(np.zeros((2, 6)), cholesky(K)).reshape(6, 12)
    return law.mean, law.variances(), response @ response.T, law.complexity, law.evidence_gradient()


@pytest.mark.parametrize("run", [summarise, jax.jit(summarise)], ids=["numpy", "jax"])
@pytest.mark.parametrize("precision", [[1, 2, 0.5, 3, 1, 2], [0, 1e-14, 1, 1e12, 0, 1e8]])
def test_conditioning_matches_high_precision_algebra(precision, run):
    precision = np.array(precision, float)
    shift = precision * np.array([1, -2, 0.5, 3, 0, -1]) + 0.5
    with mpmath.workdps(60):
        prior, weight = mpmath.matrix(K.tolist()), mpmath.diag(precision.tolist())
        covariance = (prior**-1 + weight) ** -1
        offset = covariance * (mpmath.matrix(shift) - weight * mpmath.matrix(MEAN))
        alpha = prior**-1 * offset
        complexity = ((alpha.T * offset)[0] + mpmath.log(mpmath.det(prior * covariance**-1))) / 2
        gradient = (alpha * alpha.T - weight + weight * covariance * weight) / 2
    covariance, offset, gradient = (
        np.array(m.tolist(), float) for m in (covariance, offset, gradient)
    )

    ours = run(Sites(precision, shift))
    np.testing.assert_allclose(ours[0], MEAN + offset[:, 0], atol=1e-11)
    np.testing.assert_allclose(ours[1], np.diag(covariance), rtol=1e-9)
    np.testing.assert_allclose(ours[2], covariance, atol=1e-12)
    np.testing.assert_allclose(ours[3], float(complexity), rtol=1e-11)
    np.testing.assert_allclose(ours[4], gradient, atol=1e-9)


SHIFT = np.array([1.0, -2.0, 0.5, 0.0, 3.0, -1.0])
SIGNED = np.array(
    [
        [1.0, 2.0, 0.5, 3.0, 1e9, 0.1],
        [4.0, -0.3, 5.0, 0.0, -1e-9, 2.0],
        [-0.05, -0.1, -0.02, -0.1, -0.03, -0.1],
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    ]
)


def covariance_of(precision):
    return np.linalg.inv(np.linalg.inv(K) + np.diag(precision))


def covariance_from(shrink, spread):
    return K - K @ (shrink.T @ shrink - spread.T @ spread) @ K


@pytest.mark.parametrize("precision", SIGNED)
def test_negative_precisions_match_the_direct_formulas(precision):
    found = condition_dense(K, np.zeros(6), Sites(precision, SHIFT))
    covariance = covariance_of(precision)
    mean, ratio = covariance @ SHIFT, np.linalg.solve(K, covariance)
    twice = np.trace(ratio) + mean @ np.linalg.solve(K, mean) - 6 - np.linalg.slogdet(ratio)[1]
    np.testing.assert_allclose(found.mean, mean, atol=1e-10)
    np.testing.assert_allclose(found.variances(), np.diag(covariance), rtol=1e-9)
    assert found.divergence(found.variances()) == pytest.approx(twice / 2, abs=1e-6)
    second_moment = K + 2 * K @ found.evidence_gradient() @ K
    np.testing.assert_allclose(second_moment, covariance + np.outer(mean, mean), atol=1e-10)
    np.testing.assert_allclose(covariance_from(*found.predictor()[2:4]), covariance, atol=1e-10)


def test_sites_that_leave_no_proper_gaussian_give_nan():
    sites = Sites(np.array([1.0, -5.0, 1.0, 1.0, 1.0, 1.0]), SHIFT)
    assert np.isnan(condition_dense(K, MEAN, sites).complexity)


def test_latent_functions_keep_their_own_covariances_in_one_predictor():
    sites = Sites(SIGNED.T, np.tile(SHIFT, (4, 1)).T)
    found = condition_dense(K, np.zeros((6, 4)), sites).predictor()
    for precision, shrink, spread in zip(
        SIGNED, found.removed_factor, found.added_factor, strict=True
    ):
        np.testing.assert_allclose(
            covariance_from(shrink, spread), covariance_of(precision), atol=1e-9
        )


def test_a_cavity_that_is_no_proper_gaussian_is_nan():
    """Without the first row's site, the second's negative precision outweighs the prior."""
    X, model = np.array([[0.0], [0.01]]), GP(zoo.gaussian(), kernels.RBF(1.0, 1.0), "zero")
    sites = Sites(np.array([5.0, -2.0]), np.zeros(2))
    predictor = condition_dense(model.kernel(X), np.zeros(2), sites, X).predictor()
    cavity_variances = predictor.at_training_rows(model)[3]
    np.testing.assert_allclose(cavity_variances, [np.nan, 1 / 6], rtol=1e-3)
