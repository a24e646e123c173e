"""svi against closed forms and against cavi."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process.kernels import RBF

import autoconj
import likelihood_zoo as zoo
from autoconj import kernels, priors
from tests.approximate.sparse_cases import (
    FEW,
    GRID,
    INDUCING,
    MANY,
    error,
    minibatch_fit,
    noisy,
    reference_fit,
    robust,
    truth,
)

slow = pytest.mark.slow


def flat(X):
    return np.zeros(len(X))


def collapsed(fit, X, y, jitter):
    """Titsias's bound and predictions, at the fit's parameters and inducing points."""
    params, Z = fit.params, fit.posterior.inputs
    variance, noise = params["kernel.variance"], params["likelihood.sigma"] ** 2
    kernel, residual = RBF(params["kernel.lengthscale"]), y - params["mean.constant"]
    factor = np.linalg.cholesky(variance * (kernel(Z) + jitter * np.eye(len(Z))))
    A, A_grid = (np.linalg.solve(factor, variance * kernel(Z, rows)) for rows in (X, GRID))
    precision = np.eye(len(Z)) + A @ A.T / noise
    mean = np.linalg.solve(precision, A @ residual / noise)
    misfit = residual @ (residual - A.T @ mean) + len(y) * variance - np.sum(A**2)
    bound = -(len(y) * np.log(2 * np.pi * noise) + np.linalg.slogdet(precision)[1]) / 2
    spread = variance - np.sum(A_grid * (A_grid - np.linalg.solve(precision, A_grid)), axis=0)
    return bound - misfit / noise / 2, params["mean.constant"] + mean @ A_grid, spread


def assert_matches_cavi(model, X, y, tolerance, **options):
    full = autoconj.cavi(model, X, y, **options)
    sparse = autoconj.svi(model, X, y, inducing=X, batch_size=len(X), **options)
    assert sparse.elbo == pytest.approx(full.elbo, abs=tolerance)
    np.testing.assert_allclose(sparse.predict_f(GRID), full.predict_f(GRID), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("learn, tolerance", [(False, 1e-5), (True, 2e-3)])
@pytest.mark.parametrize("refine", [True, False])
def test_every_row_as_an_inducing_point_gives_cavi(refine, learn, tolerance):
    model = autoconj.GP(zoo.student_t(nu=autoconj.Param(4.0, fixed=True)))
    assert_matches_cavi(model, *noisy(FEW), tolerance, refine=refine, learn=learn)


@slow
@pytest.mark.parametrize("name", ["laplace", "logistic", "poisson"])
def test_cavi_is_matched_at_a_kink_with_labels_and_with_no_augmentation(name):
    X, y = noisy(FEW)
    y = {"logistic": y > 0, "poisson": np.round(np.exp(2 * y))}.get(name, y)
    assert_matches_cavi(autoconj.GP(getattr(zoo, name)()), X, y, 1e-4, learn=False)


@slow
def test_a_pseudo_likelihood_learns_on_the_augmented_bound_as_in_cavi():
    X, y = noisy(FEW, noise=1.0)
    model = autoconj.GP(zoo.bayesian_svm(), kernels.RBF(lengthscale=1.0))
    assert_matches_cavi(model, X, y > 0, 2e-3)


def test_minibatches_end_at_the_collapsed_optimum():
    X, _ = noisy(MANY)
    y = truth(X) + 0.2 * np.random.default_rng(1).normal(size=MANY)
    fit = minibatch_fit(X, y, autoconj.GP(zoo.gaussian()), refine=False)
    bound, mean, variance = collapsed(fit, X, y, jitter=1e-6)
    found_mean, found_variance = fit.predict_f(GRID)
    assert fit.elbo == pytest.approx(bound, abs=1.0)
    assert np.max(np.abs(found_mean - mean) / np.sqrt(variance)) < 0.2
    np.testing.assert_allclose(found_variance, variance, rtol=0.1)
    assert fit.params["likelihood.sigma"] == pytest.approx(0.2, rel=0.05)


def test_the_function_and_the_noise_are_recovered():
    fit = reference_fit()
    assert fit.converged and fit.elbo == fit.elbo_trace[-1]
    assert error(fit) < 0.02
    assert fit.params["likelihood.sigma"] == pytest.approx(0.2, rel=0.08)
    assert fit.params["likelihood.nu"] == pytest.approx(4, rel=0.2)


def test_the_elbo_is_near_the_log_density_under_the_truth():
    X, y = noisy(MANY)
    oracle = stats.t(4, truth(X), 0.2).logpdf(y).sum()
    assert oracle - 100 < reference_fit().elbo < oracle


@pytest.mark.slow
def test_inducing_points_stay_or_move_as_asked():
    X, y = noisy(MANY)
    corner = X[np.argsort(X.sum(axis=1))[: 50 * INDUCING : 50]]
    held = minibatch_fit(X, y, inducing=corner, learn_inducing=False)
    np.testing.assert_array_equal(held.posterior.inputs, corner)
    assert minibatch_fit(X, y, inducing=corner).elbo > held.elbo + 10


def test_a_second_call_compiles_nothing(caplog):
    reference_fit()
    with jax.log_compiles():
        minibatch_fit(*noisy(MANY + 500, seed=1), seed=3)
    assert "Compiling" not in caplog.text


@slow
def test_refinement_ends_above_the_augmented_bound_with_wider_variances():
    X, y = noisy(MANY)
    augmented = minibatch_fit(X, y, refine=False)
    held = {"inducing": augmented.posterior.inputs, "learn": False, "learn_inducing": False}
    refined = minibatch_fit(X, y, augmented.model, **held)
    assert refined.elbo > augmented.elbo
    assert refined.predict_f(GRID)[1].mean() > augmented.predict_f(GRID)[1].mean()
    # Where the inducing points land moves one fit by as much as refinement gains, so average.
    gains = [
        minibatch_fit(X, y, seed=seed).elbo - minibatch_fit(X, y, seed=seed, refine=False).elbo
        for seed in range(6)
    ]
    assert np.mean(gains) > 0


@slow
def test_counts_over_four_orders_of_magnitude_with_exposure():
    X, rng = noisy(MANY)[0], np.random.default_rng(2)
    exposure = rng.uniform(0.5, 2, MANY)
    y = rng.poisson(exposure * np.exp(2.5 * truth(X) + 2))
    fit = minibatch_fit(X, y, autoconj.GP(zoo.poisson()), known={"exposure": exposure})
    assert error(fit, scale=2.5, offset=2) < 0.03


@slow
@pytest.mark.parametrize("refine", [True, False])
def test_softmax_finds_the_class_probabilities(refine):
    def probabilities(X):
        odds = np.exp(np.column_stack([2 * truth(X), X[:, 0], -X[:, 1]]))
        return odds / odds.sum(axis=1, keepdims=True)

    X = noisy(MANY)[0]
    y = np.array(list("abc"))[np.random.default_rng(3).multinomial(1, probabilities(X)).argmax(1)]
    fit = minibatch_fit(X, y, autoconj.GP(autoconj.Softmax()), refine=refine)
    assert np.abs(fit.predict_proba(GRID) - probabilities(GRID)).mean() < (0.02 if refine else 0.04)


@slow
@pytest.mark.parametrize(
    "kernel, mean",
    [
        (kernels.Matern12(), "zero"),
        (kernels.Matern52(columns=[0]) + kernels.Linear(columns=[1]) + kernels.White(), flat),
        (kernels.Periodic(columns=[0]) * kernels.RationalQuadratic(), "linear"),
    ],
)
def test_other_kernels_and_means_with_inducing_points_on_rows(kernel, mean):
    X, y = noisy(MANY)
    model = autoconj.GP(robust().likelihood, kernel, mean)
    fit = minibatch_fit(X, y, model, inducing=X[:INDUCING])
    assert error(fit) < (0.2 if isinstance(kernel, kernels.Matern12) else 0.05)


@slow
def test_a_prior_is_respected():
    sigma = autoconj.Param(prior=priors.LogNormal(np.log(0.5), 0.001))
    fit = minibatch_fit(*noisy(MANY), autoconj.GP(zoo.gaussian(sigma)), refine=False)
    assert fit.params["likelihood.sigma"] == pytest.approx(0.5, rel=0.02)
