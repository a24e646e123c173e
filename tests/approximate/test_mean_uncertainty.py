"""A learned mean's uncertainty enters predictions."""

import numpy as np
import pytest
from scipy import stats

import autoconj
from autoconj import GP, Param, kernels, means, priors
from tests.approximate.full_cases import GRID, SKLEARN_KERNEL, readings
from tests.small_fits import from_zoo

METHODS = [autoconj.cavi, autoconj.laplace, autoconj.ep, autoconj.svi]


def line(seed):
    x = np.linspace(0, 3, 30)
    return x, 1 + 2 * x + 0.5 * np.random.default_rng(seed).normal(size=30)


@pytest.mark.parametrize("method", METHODS)
def test_a_line_extrapolates_as_least_squares_does(method):
    x, y = line(0)
    low, high = method(GP(from_zoo("gaussian"), mean="linear"), x, y).predict_interval([30.0])
    slope = stats.linregress(x, y)
    assert 0.9 < (high - low)[0] / (2 * 1.96 * 28.5 * slope.stderr) < 2.5
    assert low[0] < 61 < high[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_coefficients_with_normal_priors_act_as_a_linear_kernel(method, tmp_path):
    X, y = readings()
    mean = means.Linear(Param(0.0, prior=priors.Normal(0, 3)), Param(prior=priors.Normal(0, 0.5)))
    kernel = kernels.RBF(Param(2.0, fixed=True), Param(0.8, fixed=True))
    likelihood = from_zoo("gaussian").with_params({"sigma": Param(0.3, fixed=True)})
    fit = method(GP(likelihood, kernel, mean), X, y)

    def covariance(A, B):
        return SKLEARN_KERNEL(A, B) + 9 + 0.25 * A @ B.T

    new = 4 * GRID
    gain = np.linalg.solve(covariance(X, X) + 0.09 * np.eye(len(X)), covariance(X, new)).T
    exact = covariance(new, new) - gain @ covariance(X, new)
    fit.save(tmp_path / "fit")
    for result in (fit, autoconj.load(tmp_path / "fit")):
        np.testing.assert_allclose(result.predict_f(new), (gain @ y, np.diag(exact)), atol=2e-3)
    drawn = np.cov(fit.sample_f(new[[0, -1]], 20_000).T)
    np.testing.assert_allclose(drawn, exact[::10, ::10], atol=0.05 * exact[0, 0])


def test_a_fixed_mean_adds_nothing():
    mean = means.Linear(Param(1.0, fixed=True), Param(2.0, fixed=True))
    fit = autoconj.cavi(
        GP(from_zoo("gaussian"), kernels.RBF(lengthscale=Param(1.0, fixed=True)), mean), *line(0)
    )
    assert fit.predict_f([30.0])[1] == pytest.approx(fit.params["kernel.variance"])


@pytest.mark.slow
def test_svi_learns_a_mean_from_all_rows_and_not_from_its_inducing_points():
    rng = np.random.default_rng(0)
    X, new = rng.uniform(0, 4, (6000, 2)), rng.uniform(-20, 20, (5, 2))
    mean = means.Linear(Param(0.0, prior=priors.Normal(0, 3)), Param(prior=priors.Normal(0, 0.5)))
    kernel = kernels.RBF(Param(2.0, fixed=True), Param(0.8, fixed=True))
    likelihood = from_zoo("gaussian").with_params({"sigma": Param(0.3, fixed=True)})
    y = X[:, 0] + 0.3 * rng.normal(size=len(X))
    fit = autoconj.svi(GP(likelihood, kernel, mean), X, y, inducing=X[:2], learn_inducing=False)

    whitener = np.linalg.inv(np.linalg.cholesky(SKLEARN_KERNEL(X[:2])))
    rows, at = (
        np.column_stack([SKLEARN_KERNEL(A, X[:2]) @ whitener.T, np.full(len(A), 3), A / 2])
        for A in (X, new)
    )
    covariance = np.linalg.inv(np.eye(5) + rows.T @ rows / 0.09)
    unexplained = 2 - np.sum(at[:, :2] ** 2, axis=1)
    added = fit.predict_f(new)[1] - unexplained
    np.testing.assert_allclose(added, np.diag(at @ covariance @ at.T), rtol=0.01)
