import jax
import mpmath
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF

from autoconj.gp.dense import condition
from autoconj.gp.linalg import cholesky
from autoconj.likelihood.sites import Sites

pytestmark = pytest.mark.usefixtures("float64")
K = 2 * RBF(1.0)(np.linspace(0, 4, 6)[:, None])
MEAN = np.linspace(-1, 1, 6)


@jax.jit
def summarise(sites):
    law = condition(K, MEAN, sites)
    response = jax.jacobian(law.deviation)(np.zeros((2, 6)), cholesky(K)).reshape(6, 12)
    return law.mean, law.variances(), response @ response.T, law.complexity, law.evidence_gradient()


@pytest.mark.parametrize("precision", [[1, 2, 0.5, 3, 1, 2], [0, 1e-14, 1, 1e12, 0, 1e8]])
def test_conditioning_matches_high_precision_algebra(precision):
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

    ours = summarise(Sites(precision, shift))
    np.testing.assert_allclose(ours[0], MEAN + offset[:, 0], atol=1e-11)
    np.testing.assert_allclose(ours[1], np.diag(covariance), rtol=1e-9)
    np.testing.assert_allclose(ours[2], covariance, atol=1e-12)
    np.testing.assert_allclose(ours[3], float(complexity), rtol=1e-11)
    np.testing.assert_allclose(ours[4], gradient, atol=1e-9)


@pytest.mark.parametrize(("precision", "within"), [(1.0, 1e-5), (1e8, 0)])
def test_a_rough_gradient_is_close_and_exact_when_ill_conditioned(precision, within):
    sites = Sites(np.full(6, precision), np.ones(6))
    gradient = jax.jit(
        lambda rough: condition(K, MEAN, sites).evidence_gradient(rough), static_argnums=0
    )
    np.testing.assert_allclose(gradient(True), gradient(False), atol=within, rtol=1e-12)
