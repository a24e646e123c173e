"""laplace against scikit-learn, and ep against integrals and exact regression."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor

import autoconj
from autoconj import GP, ep, laplace
from autoconj.approximate.ep_sites import ep_sites
from autoconj.approximate.laplace_sites import laplace_sites
from autoconj.runtime import numerics
from tests.approximate.full_cases import (
    GRID,
    SKLEARN_KERNEL,
    assert_local_maximum,
    given,
    labels,
    readings,
)
from tests.small_fits import from_zoo


@pytest.mark.parametrize(("learn", "tolerance"), [(False, 1e-6), (True, 2e-3)])
def test_laplace_matches_scikit_learn(learn, tolerance):
    X, y = labels()
    fit = laplace(given(from_zoo("logistic")), X, y, learn=learn)
    optimizer = "fmin_l_bfgs_b" if learn else None
    peer = GaussianProcessClassifier(SKLEARN_KERNEL, optimizer=optimizer).fit(X, y)
    assert fit.log_evidence == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-6)
    assert fit.trace[-1] == fit.log_evidence
    np.testing.assert_allclose(fit.predict_f(X)[0], peer.base_estimator_.f_cached, atol=tolerance)
    # scikit-learn approximates the logistic's integral by five error functions.
    np.testing.assert_allclose(fit.predict_proba(GRID), peer.predict_proba(GRID), atol=1e-3)


def test_laplace_warns_when_learning_exploits_its_error():
    X, _ = labels()
    with pytest.warns(autoconj.ConvergenceWarning, match="approximation is poor"):
        laplace(given(from_zoo("logistic")), X, X[:, 0] > 0)


def test_ep_evidence_matches_the_probit_integral():
    X, y = np.array([[0.0], [0.7], [1.5], [2.0]]), np.array([1, 1, -1, 1])
    fit = ep(given(from_zoo("probit")), X, y, learn=False)
    # y·(f + noise) > 0 in every row: a Gaussian orthant probability.
    signed = np.outer(y, y) * (SKLEARN_KERNEL(X) + np.eye(4))
    exact = stats.multivariate_normal(cov=signed, seed=0).logcdf(np.zeros(4))
    assert fit.log_evidence == pytest.approx(exact, abs=5e-3)
    f = np.random.default_rng(0).multivariate_normal(np.zeros(4), SKLEARN_KERNEL(X), 400_000)
    weights = stats.norm.cdf(y * f).prod(axis=1)
    mean = np.average(f, axis=0, weights=weights)
    variance = np.average((f - mean) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(fit.predict_f(X), (mean, variance), atol=0.02)


@pytest.mark.parametrize("method", [laplace, ep])
def test_both_are_exact_with_gaussian_noise(method):
    X, y = readings()
    fit = method(given(from_zoo("gaussian", sigma=0.3)), X, y, learn=False)
    exact = GaussianProcessRegressor(SKLEARN_KERNEL, alpha=0.09, optimizer=None).fit(X, y)
    mean, deviation = exact.predict(GRID, return_std=True)
    np.testing.assert_allclose(fit.predict_f(GRID), (mean, deviation**2), atol=1e-5)
    assert fit.log_evidence == pytest.approx(exact.log_marginal_likelihood_value_, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "data"),
    [
        (laplace, "student_t", readings),
        (ep, "student_t", readings),
        (ep, "probit", labels),
    ],
)
def test_learned_parameters_maximise_the_evidence(method, name, data):
    X, y = data()
    fit = method(GP(from_zoo(name)), X, y)
    assert_local_maximum(method, fit, X, y, lambda fit: fit.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize("method", [laplace, ep])
def test_units_do_not_matter(method):
    X, y = readings()
    model = GP(from_zoo("student_t"))
    mean = method(model, X, y).predict_f(GRID)[0]
    for scale, offset in [(1e6, 0), (1e-6, 0), (1, 1e6)]:
        other = method(model, X + 1.7e9, scale * y + offset).predict_f(GRID + 1.7e9)[0]
        np.testing.assert_allclose((other - offset) / scale, mean, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("find_sites", [laplace_sites, ep_sites])
def test_the_cores_serve_a_kink_and_end_at_once_on_nan(find_sites):
    X, y = readings()
    likelihood, K = from_zoo("laplace", beta=0.3), SKLEARN_KERNEL(X)
    with numerics():
        solve = jax.jit(lambda K: find_sites(likelihood, {"y": y}, K, np.zeros(40)))
        (precision, shift), _, _ = jax.device_get(solve(K))
        _, log_evidence, cubic_ops = jax.device_get(solve(np.nan * K))
    mean = K @ np.linalg.solve(np.eye(40) + precision[:, None] * K, shift)
    assert np.all(precision >= 0)
    assert np.abs(mean - np.sin(1.5 * X[:, 0])).mean() < 0.1
    assert np.isnan(log_evidence) and cubic_ops <= 3


def test_what_they_cannot_do_is_refused():
    with pytest.raises(ValueError, match="kink"):
        laplace(GP(from_zoo("laplace")), *readings())
    for method in (laplace, ep):
        with pytest.raises(ValueError, match="autoconj.cavi"):
            method(GP(autoconj.Softmax()), [0.0, 1.0, 2.0], [0, 1, 2])
