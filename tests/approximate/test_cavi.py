"""cavi against exact GP regression, the textbook updates and direct search over Gaussians."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import WhiteKernel

import autoconj
from autoconj import GP, Param, cavi, kernels, priors
from autoconj.approximate.full.driver import Driver
from autoconj.approximate.natural_gradient import NaturalGradient
from autoconj.runtime import numerics
from tests.approximate.full_cases import (
    GRID,
    SKLEARN_KERNEL,
    assert_local_maximum,
    best_gaussian,
    given,
    labels,
    readings,
)
from tests.small_fits import from_zoo


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("sigma", [0.3, 0.02])
def test_gaussian_noise_gives_exact_regression(sigma, refine):
    X, y = readings()
    fit = cavi(given(from_zoo("gaussian", sigma=sigma)), X, y, learn=False, refine=refine)
    exact = GaussianProcessRegressor(SKLEARN_KERNEL, alpha=sigma**2, optimizer=None).fit(X, y)
    mean, deviation = exact.predict(GRID, return_std=True)
    np.testing.assert_allclose(fit.predict_f(GRID), (mean, deviation**2), rtol=0, atol=1e-6)
    assert fit.elbo == pytest.approx(exact.log_marginal_likelihood_value_, rel=1e-8)


def test_learning_with_gaussian_noise_finds_the_maximum_likelihood():
    X, y = readings()
    fit = cavi(given(from_zoo("gaussian", sigma=0.3)), X, y)
    exact = GaussianProcessRegressor(SKLEARN_KERNEL + WhiteKernel(0.09)).fit(X, y)
    variance, lengthscale, noise = np.exp(exact.kernel_.theta)
    assert fit.elbo == pytest.approx(exact.log_marginal_likelihood_value_, abs=1e-5)
    found = [fit.params[n] for n in ("kernel.variance", "kernel.lengthscale", "likelihood.sigma")]
    np.testing.assert_allclose(found, [variance, lengthscale, np.sqrt(noise)], rtol=2e-3)


def test_unrefined_logistic_fit_is_the_fixed_point_of_jaakkola_and_jordan():
    X, y = labels()
    K, tilt = SKLEARN_KERNEL(X), np.ones(len(y))
    for _ in range(300):
        covariance = K - K @ np.linalg.solve(K + np.diag(2 * tilt / np.tanh(tilt / 2)), K)
        mean = covariance @ (y - 0.5)
        tilt = np.sqrt(mean**2 + np.diag(covariance))
    fit = cavi(given(from_zoo("logistic")), X, y, learn=False, refine=False)
    np.testing.assert_allclose(fit.predict_f(X), (mean, np.diag(covariance)), atol=1e-5)


TINY = np.array([[0.0], [0.2], [0.4], [1.5]])
OUTLYING = np.array([0.1, 1.3, 0.2, -0.5])
COUNTS = np.array([0, 3, 40, 7])
SIGNS = np.array([1, 1, -1, -1])


@pytest.mark.parametrize(
    ("name", "values", "y", "log_density"),
    [
        ("student_t", {"nu": 3.0, "sigma": 0.2}, OUTLYING, stats.t(3, OUTLYING, 0.2).logpdf),
        ("laplace", {"beta": 0.3}, OUTLYING, stats.laplace(OUTLYING, 0.3).logpdf),
        ("logistic", {}, SIGNS, lambda f: special.log_expit(SIGNS * f)),
        ("poisson", {}, COUNTS, lambda f: stats.poisson.logpmf(COUNTS, np.exp(f))),
    ],
)
def test_refinement_finds_the_best_gaussian(name, values, y, log_density):
    fit = cavi(given(from_zoo(name, **values)), TINY, y, learn=False)
    elbo, mean, variance = best_gaussian(SKLEARN_KERNEL(TINY), log_density)
    assert fit.elbo == pytest.approx(elbo, abs=2e-5)
    np.testing.assert_allclose(fit.predict_f(TINY), (mean, variance), atol=1e-3)
    # The Student-t's outlier widens the posterior, which takes a negative precision.
    assert len(fit.posterior.added_factor) == (name == "student_t")


def textbook_bound(X, y, fit, log_phi):
    """The augmented bound of a fit's q, from its marginals and a KL by explicit inverses."""
    K = 25 * SKLEARN_KERNEL(X)
    with numerics():
        mean, covariance = fit.posterior.joint(fit.model, X)
    ratio = np.linalg.solve(K, covariance)
    twice = np.trace(ratio) + mean @ np.linalg.solve(K, mean) - np.linalg.slogdet(ratio)[1]
    return log_phi(y, mean, np.diag(covariance)).sum() - (twice - len(X)) / 2


@pytest.mark.parametrize(
    ("name", "values", "data", "log_phi"),
    [
        (
            "student_t",
            {"nu": 1.5, "sigma": 0.1},
            readings,
            lambda y, m, v: stats.t.logpdf(np.sqrt((y - m) ** 2 + v), 1.5, scale=0.1),
        ),
        (
            "laplace",
            {"beta": 0.1},
            readings,
            lambda y, m, v: stats.laplace.logpdf(np.sqrt((y - m) ** 2 + v), scale=0.1),
        ),
        (
            "logistic",
            {},
            labels,
            lambda y, m, v: (y - 0.5) * m - np.log(2 * np.cosh(np.sqrt(m**2 + v) / 2)),
        ),
    ],
)
def test_no_cavi_update_lowers_the_bound(name, values, data, log_phi, monkeypatch):
    """Plain updates, every one of them recorded, and judged by an independent bound."""
    X, y = np.linspace(-3, 3, 10)[:, None], data(10)[1]
    model, seen = given(from_zoo(name, **values), variance=50.0), []

    def whole_steps(self, evaluate, current, *limits):
        for _ in range(8):
            yield current
            current = evaluate(current.target)

    monkeypatch.setattr(NaturalGradient, "steps", whole_steps)
    monkeypatch.setattr(Driver, "offer", Driver.keep)
    cavi(
        model,
        X,
        y,
        learn=False,
        refine=False,
        callback=lambda _, fit: seen.append(fit) or len(seen) == 8,
    )
    bounds = [textbook_bound(X, y, fit, log_phi) for fit in seen]
    assert np.all(np.diff(bounds) > 0)
    np.testing.assert_allclose([fit.elbo for fit in seen], bounds, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "values", "data"),
    [
        ("student_t", {"nu": 0.5, "sigma": 0.02}, readings),
        ("laplace", {"beta": 0.01}, readings),
        ("logistic", {}, labels),
    ],
)
def test_refinement_goes_on_from_the_augmented_bound(name, values, data):
    model = given(from_zoo(name, **values), variance=50.0)
    plain, refined = (cavi(model, *data(), learn=False, refine=r) for r in (False, True))
    assert len(plain.elbo_trace) > 3
    np.testing.assert_array_equal(refined.elbo_trace[: len(plain.elbo_trace)], plain.elbo_trace)
    assert refined.elbo_trace[-1] == refined.elbo > plain.elbo


@pytest.mark.parametrize("refine", [False, True])
def test_learned_parameters_maximise_the_bound(refine):
    X, y = readings()
    fit = cavi(GP(from_zoo("student_t")), X, y, refine=refine)
    assert fit.converged
    assert_local_maximum(cavi, fit, X, y, lambda fit: fit.elbo, refine=refine)


def test_refinement_keeps_the_parameters_of_a_pseudo_likelihood():
    model = GP(from_zoo("bayesian_svm"))
    plain, refined = (cavi(model, *labels(), refine=r) for r in (False, True))
    np.testing.assert_equal(refined.params, plain.params)
    assert refined.elbo > plain.elbo + 0.5


def test_a_prior_that_the_user_gave_is_part_of_the_objective():
    X, y = readings()
    prior = priors.LogNormal(np.log(3.0), 0.2)
    kernel = kernels.RBF(Param(2.0, fixed=True), Param(0.8, prior=prior))
    fit = cavi(GP(from_zoo("gaussian", sigma=0.3), kernel, mean="zero"), X, y)

    def objective(fit):
        return fit.elbo + stats.lognorm.logpdf(fit.params["kernel.lengthscale"], 0.2, scale=3.0)

    assert fit.params["kernel.variance"] == 2.0
    for factor in (0.99, 1.01):
        moved = {"kernel.lengthscale": np.asarray(factor * fit.params["kernel.lengthscale"])}
        assert objective(cavi(fit.model.with_values(moved), X, y, learn=False)) < objective(fit)


def test_softmax_recovers_class_probabilities():
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (128, 1))

    def truth(X):
        return special.softmax(np.hstack([1.5 * X, 1 + 0 * X, -1.5 * X]), axis=1)

    y = np.array([rng.choice(["a", "b", "c"], p=p) for p in truth(X)])
    fit = cavi(GP(autoconj.Softmax()), X, y)
    assert np.abs(fit.predict_proba(GRID) - truth(GRID)).mean() < 0.06
