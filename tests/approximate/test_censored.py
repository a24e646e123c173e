"""Censored y in the Gaussian approximations, against brute force."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import autoconj
import likelihood_zoo as zoo
from tests.approximate import sparse_cases
from tests.approximate.full_cases import SKLEARN_KERNEL, best_gaussian, given

X = np.array([[-1.0], [-0.3], [0.4], [1.2]])
LOWER, UPPER = np.array([0.3, 1.0, -np.inf, -0.5]), np.array([0.3, np.inf, 0.2, 0.6])
Y, K = autoconj.Censored(LOWER, UPPER), SKLEARN_KERNEL(X)
slow = pytest.mark.slow


def log_likelihoods(f, law=stats.norm(scale=0.5)):  # noqa: B008
    """(..., 4), from whichever tail keeps its digits."""
    below = law.cdf(UPPER - f) - law.cdf(LOWER - f)
    mass = np.maximum(below, law.sf(LOWER - f) - law.sf(UPPER - f))
    return np.where(LOWER == UPPER, law.logpdf(UPPER.clip(max=9) - f), np.log(mass + 1e-300))


@pytest.fixture(scope="module")
def exact():
    """The log evidence, and f's means and variances, by quasi-random draws from the prior."""
    f = stats.qmc.MultivariateNormalQMC(np.zeros(4), K, seed=0).random(2**18)
    logs = log_likelihoods(f).sum(axis=1)
    mean = special.softmax(logs) @ f
    return special.logsumexp(logs) - np.log(len(f)), mean, special.softmax(logs) @ (f - mean) ** 2


@pytest.mark.parametrize(
    ("method", "likelihood", "law"),
    [
        (autoconj.cavi, lambda: zoo.gaussian(0.5), stats.norm(scale=0.5)),
        pytest.param(
            autoconj.cavi, lambda: zoo.student_t(4.0, 0.5), stats.t(4, 0, 0.5), marks=slow
        ),
    ],
)
def test_the_fit_is_the_best_gaussian(method, likelihood, law):
    fit = method(given(likelihood()), X, Y, learn=False)
    elbo, *moments = best_gaussian(K, lambda f: log_likelihoods(f, law))
    assert fit.elbo == pytest.approx(elbo, abs=1e-4)
    np.testing.assert_allclose(fit.predict_f(X), moments, atol=1e-3)


@slow
@pytest.mark.parametrize("method", [autoconj.cavi, autoconj.ep])
def test_the_fit_is_close_to_the_exact_posterior(method, exact):
    fit = method(given(zoo.gaussian(0.5)), X, Y, learn=False)
    objective = fit.elbo if method is autoconj.cavi else fit.log_evidence
    assert objective == pytest.approx(exact[0], abs=0.03)
    np.testing.assert_allclose(fit.predict_f(X), exact[1:], atol=0.03)


@slow
def test_laplace_finds_the_mode():
    fit = autoconj.laplace(given(zoo.gaussian(0.5)), X, Y, learn=False)
    found = optimize.minimize(
        lambda f: f @ np.linalg.solve(K, f) / 2 - log_likelihoods(f).sum(), 0 * X[:, 0]
    )
    np.testing.assert_allclose(fit.predict_f(X)[0], found.x, atol=1e-4)


@slow
def test_minibatch_svi_sees_past_a_detection_limit():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (sparse_cases.MANY, 2))
    y = sparse_cases.truth(inputs) + 0.5 * rng.normal(size=len(inputs))
    censored = autoconj.Censored(np.minimum(y, 0.7), np.where(y > 0.7, np.inf, y))
    fit = sparse_cases.minibatch_fit(inputs, censored, autoconj.GP(zoo.gaussian()))
    assert sparse_cases.error(fit) < 0.06
    assert fit.params["likelihood.sigma"] == pytest.approx(0.5, rel=0.05)
