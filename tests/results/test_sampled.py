"""Predictions from draws against the same mixture worked out draw by draw."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import autoconj
from autoconj import kernels
from autoconj.errors import ConvergenceWarning
from autoconj.results.extras import require
from tests.results.beliefs import rbf, sampled_fit, with_values
from tests.small_fits import from_zoo

X = np.array([[-2.0, 0.0], [-1.0, 1.0], [0.0, -1.0], [0.7, 0.5], [2.0, 2.0], [3.0, -1.0]])
Y = np.array([-1.0, 0.2, 0.4, 1.0, 0.1, -0.6])
NEW = np.array([[-1.5, 0.4], [0.7, 0.5], [1.4, 1.0], [9.0, 9.0]])
FRAME = pd.DataFrame(X, columns=["age", "dose"])
SHAPE = (2, 200)


def fixed_model(likelihood):
    return autoconj.GP(likelihood, kernels.RBF(1.0, np.ones(2)), mean=0.0)


@cache
def varied_fit():
    """Independent draws in which the noise is correlated with the kernel."""
    rng = np.random.default_rng(0)
    shared = rng.standard_normal(SHAPE)
    draws = {
        "f": Y + 0.3 * rng.standard_normal((*SHAPE, len(Y))),
        "kernel.variance": np.exp(0.5 * shared),
        "kernel.lengthscale": np.exp(0.3 * rng.standard_normal((*SHAPE, 2))),
        "mean.constant": 0.4 * rng.standard_normal(SHAPE),
        "likelihood.sigma": 0.3 * np.exp(0.3 * shared + 0.2 * rng.standard_normal(SHAPE)),
    }
    return sampled_fit(fixed_model(from_zoo("gaussian")), FRAME, Y, draws)


def conditionals(fit):
    """The mean, (S, n), and covariance, (S, n, n), of f at NEW under each draw."""
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in fit.draws.items()}
    moments = []
    for i, f in enumerate(flat["f"]):
        value = fit.params | {name: x[i] for name, x in flat.items()}
        theta, level = (
            (value["kernel.variance"], value["kernel.lengthscale"]),
            value["mean.constant"],
        )
        gain = np.linalg.solve(rbf(X, X, *theta), rbf(X, NEW, *theta)).T
        moments.append(
            (level + gain @ (f - level), rbf(NEW, NEW, *theta) - gain @ rbf(X, NEW, *theta))
        )
    mean, covariance = map(np.array, zip(*moments, strict=True))
    return mean, covariance, np.maximum(np.einsum("sii->si", covariance), 0)


def test_predictions_are_the_mixture_over_all_parameters():
    fit = varied_fit()
    mean, _, variance = conditionals(fit)
    exact = mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)
    np.testing.assert_allclose(fit.predict_f(NEW), exact, atol=1e-6)
    np.testing.assert_allclose(fit.predict(NEW), exact[0], atol=1e-6)

    law = stats.norm(mean, np.sqrt(variance + fit.draws["likelihood.sigma"].reshape(-1, 1) ** 2))
    y = np.array([0.0, 1.2, -3.0, 30.0])
    exact = special.logsumexp(law.logpdf(y), axis=0) - np.log(len(mean))
    np.testing.assert_allclose(fit.log_density(NEW, y), exact, atol=1e-5)
    # Pooling the draws must cost far less than their own Monte Carlo error, here 0.01.
    for end, probability in zip(fit.predict_interval(NEW, 0.9), [0.05, 0.95], strict=True):
        np.testing.assert_allclose(law.cdf(end).mean(axis=0), probability, atol=1e-3)


def test_joint_draws_have_the_mixture_covariance():
    fit = varied_fit().using_draws(400)
    mean, covariance, _ = conditionals(fit)
    samples = fit.sample_f(NEW, 40_000, seed=1)
    np.testing.assert_allclose(samples.mean(axis=0), mean.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.cov(samples.T), covariance.mean(0) + np.cov(mean.T), atol=0.04)
    np.testing.assert_array_equal(fit.sample_f(NEW, 3, seed=2), fit.sample_f(NEW, 3, seed=2))


def test_the_full_covariance_and_the_predictor_are_those_of_the_mixture():
    fit = varied_fit().using_draws(8)
    mean, covariance, _ = (part[25::50] for part in conditionals(fit))
    exact = mean.mean(axis=0), covariance.mean(axis=0) + np.cov(mean.T, ddof=0)
    for found, expected in zip(fit.predict_f(NEW, full_covariance=True), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    predictor = fit.predictor()
    np.testing.assert_allclose(predictor(NEW), (exact[0], exact[1].diagonal()), atol=1e-5)
    ahead, behind = (fit.predict_f(NEW[:1] + step * np.eye(2)) for step in (1e-5, -1e-5))
    slopes = np.subtract(ahead, behind) / 2e-5
    np.testing.assert_allclose(jax.jacrev(predictor)(NEW[0]), slopes, atol=1e-4)


def test_each_latent_is_predicted_under_its_own_prior():
    first = varied_fit()
    s = np.random.default_rng(4).normal(-1, 0.3, first.draws["f"].shape)
    second = sampled_fit(fixed_model(from_zoo("gaussian")), X, Y, {"f": s})
    own = dict.fromkeys("fs", kernels.RBF(1.0, np.ones(2))), dict.fromkeys("fs", 0.0)
    draws = {name: x for name, x in first.draws.items() if name != "likelihood.sigma"}
    draws["f"] = np.stack([draws["f"], s], axis=-1)
    fit = sampled_fit(autoconj.GP(from_zoo("heteroscedastic_gaussian"), *own), X, Y, draws)
    fit = fit.using_draws(8)
    for latent, alone in {"f": first, "s": second}.items():
        mean, covariance, variance = (part[25::50] for part in conditionals(alone))
        exact = mean.mean(axis=0), variance.mean(axis=0) + mean.var(axis=0)
        np.testing.assert_allclose(fit.predict_f(NEW, latent=latent), exact, atol=1e-6)
        joint = fit.predict_f(NEW, latent=latent, full_covariance=True)[1]
        np.testing.assert_allclose(joint, covariance.mean(0) + np.cov(mean.T, ddof=0), atol=1e-6)
        samples = fit.sample_f(NEW, 8000, latent=latent)
        np.testing.assert_allclose(np.cov(samples.T), joint, atol=0.1)
    np.testing.assert_allclose(fit.predictor(latent="s")(NEW), exact, atol=1e-5)
    assert fit.summary()["s (worst)"]["ess_bulk"] > 100


def test_the_number_of_draws_can_be_set_and_they_are_evenly_spaced():
    fit = varied_fit()
    assert (fit.prediction_draws, fit.using_draws(10**6).prediction_draws) == (400, 400)
    expected = conditionals(fit)[0][[50, 150, 250, 350]].mean(axis=0)
    np.testing.assert_allclose(fit.using_draws(4).predict_f(NEW)[0], expected, atol=1e-6)
    with pytest.raises(ValueError, match="at least 1"):
        fit.using_draws(0)


@pytest.mark.slow
def test_counts_and_labels_from_draws_under_a_fixed_kernel():
    f = 2 + 0.7 * np.random.default_rng(1).standard_normal((4, 500, len(X)))
    counts = sampled_fit(fixed_model(from_zoo("poisson")), X, np.arange(6), {"f": f})
    assert counts.prediction_draws == 2000
    mean, _, variance = conditionals(counts)
    exact = np.exp(mean + variance / 2).mean(axis=0)
    np.testing.assert_allclose(counts.predict(NEW), exact, rtol=2e-3)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    latent, weights = (
        mean[..., None] + np.sqrt(variance)[..., None] * nodes,
        weights / weights.sum(),
    )
    high = counts.predict_interval(NEW, 0.9)[1][:, None]
    below, through = (
        (stats.poisson.cdf(k, np.exp(latent)) @ weights).mean(axis=0) for k in (high - 1, high)
    )
    assert (below < 0.951).all() and (through > 0.949).all()

    labels = sampled_fit(fixed_model(from_zoo("logistic")), X, Y > 0, {"f": f})
    exact = (special.expit(latent) @ weights).mean(axis=0)
    np.testing.assert_allclose(labels.predict_proba(NEW)[:, 1], exact, atol=2e-5)


@pytest.mark.slow
def test_cauchy_noise_predicts_the_median_of_the_mixture():
    f = np.random.default_rng(2).exponential(size=(*SHAPE, len(X)))
    likelihood = with_values(from_zoo("student_t"), nu=1, sigma=0.2)
    fit = sampled_fit(fixed_model(likelihood), X, Y, {"f": f})
    median = optimize.brentq(lambda t: stats.cauchy.cdf(t, f[..., 3], 0.2).mean() - 0.5, -5, 5)
    assert fit.predict(X[3:4])[0] == pytest.approx(median, abs=1e-3)
    np.testing.assert_allclose(fit.weights(), (1 / (1 + ((Y - f) / 0.2) ** 2)).mean(axis=(0, 1)))


def test_softmax_probabilities_and_shapes():
    rng = np.random.default_rng(3)
    f = rng.standard_normal((len(X), 3)) + 0.5 * rng.standard_normal((*SHAPE, len(X), 3))
    fit = sampled_fit(fixed_model(autoconj.Softmax()), X, list("abcabc"), {"f": f})
    mean, _, variance = conditionals(fit)
    latent = mean + np.sqrt(variance)[..., None] * rng.standard_normal((300, *mean.shape))
    exact = special.softmax(latent, axis=-1).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.predict_proba(NEW), exact, atol=6e-3)
    moments = fit.predict_f(NEW)
    assert moments[1].shape == (4, 3)
    np.testing.assert_allclose(fit.predictor()(NEW), moments, atol=1e-5)
    covariances = fit.predict_f(NEW, full_covariance=True)[1]
    np.testing.assert_allclose(np.einsum("kii->ik", covariances), moments[1], atol=1e-6)
    np.testing.assert_allclose(fit.sample_f(NEW, 8000).mean(axis=0), mean.mean(axis=0), atol=0.05)
    logs = fit.to_arviz().log_likelihood["y"]
    np.testing.assert_allclose(logs, special.log_softmax(f, -1)[..., range(6), [0, 1, 2] * 2])
    with pytest.raises(ValueError, match="predict_proba"):
        fit.predict_interval(NEW)


def test_the_summary_names_columns_and_agrees_with_arviz():
    fit, arviz = varied_fit(), require("arviz", "arviz")
    summary, table = fit.summary(), arviz.summary(fit.to_arviz(), round_to="none")
    for row in ("kernel.lengthscale[dose]", "likelihood.sigma"):
        assert row in str(summary)
        for column in ("mean", "r_hat", "ess_bulk"):
            assert summary[row][column] == pytest.approx(table.loc[row, column])


def test_arviz_gets_the_pointwise_log_likelihood():
    fit = varied_fit()
    exact = stats.norm.logpdf(Y, fit.draws["f"], fit.draws["likelihood.sigma"][..., None])
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"], exact)


def test_chains_that_disagree_warn_at_the_callers_line():
    fit = varied_fit()
    fit.warn_if_unmixed()
    apart = fit.draws | {"mean.constant": fit.draws["mean.constant"] + [[0], [1]]}
    with pytest.warns(ConvergenceWarning, match="mean.constant has R-hat.*Try more") as caught:
        sampled_fit(fit.model, FRAME, Y, apart).warn_if_unmixed()
    assert caught[0].filename == __file__


def test_draws_pickle():
    fit = varied_fit().using_draws(5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(NEW), fit.predict(NEW))
