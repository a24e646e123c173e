"""Expectations and predictions with two or three latents, against dense grids and closed forms."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import special, stats

import likelihood_zoo as zoo
from autoconj import Likelihood
from autoconj.likelihood.expectation import expected_log_density, inner_latent
from autoconj.likelihood.predictive import density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.point import point_prediction
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.predictive.survival import survival
from tests.likelihood.censored_cases import censored_obs

pytestmark = pytest.mark.usefixtures("float64")

MEAN = np.array([[0.3, -1.0], [2.0, 0.5], [-1.0, -3.0]])
VARIANCE = np.array([[0.04, 0.25], [1.0, 0.8], [0.5, 0.01]])
Z = np.linspace(-40, 40, 4001)[:, None]
LOG_WEIGHTS = special.log_softmax(-(Z**2) / 2)
SCALES = np.exp(MEAN[:, 1] + np.sqrt(VARIANCE[:, 1]) * Z)
# The law of y under Gaussian noise, at each scale.
GIVEN_SCALE = stats.norm(MEAN[:, 0], np.sqrt(VARIANCE[:, 0] + SCALES**2))


def gaussian(likelihood, mean=MEAN, variance=VARIANCE):
    return Mixture.of_draws(likelihood, mean[None], variance[None], {})


def over_scales(logs):
    return special.logsumexp(LOG_WEIGHTS + logs, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("fast", [False, True])
def test_the_rule_is_graded_at_a_kink_in_the_second_of_three_latents(fast):
    formula = "-Abs(y-f)*exp(-s-t/2) - s - t/2 - log(2)"
    likelihood = Likelihood.from_log_density(formula, latents=["s", "f", "t"])
    assert inner_latent(likelihood, augmented=False) == 1
    y, columns = np.array([0.35, 0.0, -0.5]), [1, 0, 1]

    def exact(mean, variance):
        gap, spread = y - mean[:, 1], variance[:, 1] ** 0.5
        distance = gap * jax.scipy.special.erf(gap / spread / 2**0.5)
        distance += 2 * spread * jax.scipy.stats.norm.pdf(gap / spread)
        log_scale, log_variance = mean @ np.array([1, 0, 0.5]), variance @ np.array([1, 0, 0.25])
        return (-distance * np.e ** (log_variance / 2 - log_scale) - log_scale - np.log(2)).sum()

    def found(mean, variance):
        return expected_log_density(likelihood, {"y": y}, mean, variance, fast).sum()

    point = MEAN[:, columns] / 2, VARIANCE[:, columns]
    ours, theirs = (jax.jit(jax.value_and_grad(f, (0, 1)))(*point) for f in (found, exact))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-2 if fast else 1e-6, atol=1e-2 if fast else 1e-6)


@pytest.mark.slow
def test_the_augmented_bound_is_averaged_over_the_scale():
    likelihood, y = zoo.heteroscedastic_student_t(nu=4.0), np.array([0.5, -2.0, -1.1])
    squares = ((y - MEAN[:, 0]) ** 2 + VARIANCE[:, 0]) ** 0.5
    exact = (np.exp(LOG_WEIGHTS) * stats.t(4, scale=SCALES).logpdf(squares)).sum(axis=0)
    bound = jax.jit(type(likelihood).augmented_bound)(likelihood, {"y": y}, MEAN, VARIANCE)
    np.testing.assert_allclose(bound, exact, rtol=1e-5)
    assert (jax.jit(expected_log_density)(likelihood, {"y": y}, MEAN, VARIANCE) > bound).all()
    omega = 2.5 / (4 + (squares / SCALES) ** 2)
    weights = density.weights(gaussian(likelihood), y) / likelihood.conditionals[0].omega(
        {"y": 0.0, "s": 0.0}, 0.0
    )
    np.testing.assert_allclose(weights, (np.exp(LOG_WEIGHTS) * omega).sum(0) / 0.625, rtol=1e-3)


def test_predictions_under_varying_gaussian_noise():
    mixture = gaussian(zoo.heteroscedastic_gaussian())
    for y in (MEAN[:, 0] + 0.1, np.array([5.0, 300.0, 4.0]), np.array([-1e4, 1e7, 30.0])):
        found = density.held_out_log_density(mixture, y, None)
        np.testing.assert_allclose(found[:2], over_scales(GIVEN_SCALE.logpdf(y))[:2], atol=1e-3)
    np.testing.assert_array_equal(point_prediction(mixture, "mean"), MEAN[:, 0])
    levels = np.array([0.005, 0.3, 0.95])
    reached = [over_scales(GIVEN_SCALE.logcdf(y)) for y in quantiles(mixture, levels).T]
    np.testing.assert_allclose(np.exp(reached).T, np.tile(levels, (3, 1)), atol=3e-5)
    values = np.array([-2.0, 0.4, 3.0, 20.0, 1e3])
    exact = np.exp([over_scales(GIVEN_SCALE.logsf(y)) for y in values]).T
    np.testing.assert_allclose(survival(mixture, values), exact, rtol=3e-2, atol=1e-250)


@pytest.mark.slow
def test_the_predictive_probability_of_an_interval():
    obs = censored_obs([0.0, 9.0, -np.inf], [1.0, np.inf, -1.2])
    y = obs.pop("y")
    mixture = replace(gaussian(zoo.heteroscedastic_gaussian()), known=obs)
    lower, upper = obs.values()
    exact = np.exp(LOG_WEIGHTS[:, 0]) @ (GIVEN_SCALE.sf(lower) - GIVEN_SCALE.sf(upper))
    np.testing.assert_allclose(np.exp(density.held_out_log_density(mixture, y, None)), exact, 1e-3)


@pytest.mark.slow
def test_the_mean_of_zero_inflated_counts_over_many_draws():
    noise = np.random.default_rng(0).normal(size=(200, 3, 2))
    mean, variance = MEAN + 0.2 * noise, np.tile(VARIANCE, (200, 1, 1))
    likelihood = zoo.zero_inflated_negative_binomial(shape=3.0)
    mixture = Mixture.of_draws(likelihood, mean, variance, {})
    s = mean[..., 1] + np.sqrt(variance[..., 1]) * Z[::10, None]
    kept = np.tensordot(special.softmax(-(Z[::10, 0] ** 2) / 2), special.expit(-s), 1)
    exact = (kept * np.exp(mean[..., 0] + variance[..., 0] / 2)).mean(axis=0)
    np.testing.assert_allclose(point_prediction(mixture, "mean"), exact, rtol=3e-3)


@pytest.mark.slow
def test_class_probabilities_with_a_latent_scale():
    formula = "log(Phi(y*f*exp(-s)))"
    likelihood = Likelihood.from_log_density(formula, support="binary", latents=["f", "s"])
    found = density.class_log_probabilities(gaussian(likelihood), 2)[:, 1]
    np.testing.assert_allclose(found, over_scales(GIVEN_SCALE.logsf(0.0)), atol=1e-5)


@pytest.mark.slow
def test_quantiles_of_a_share_whose_logit_has_varying_noise():
    formula = "-(log(y/(1-y)) - f)**2*exp(-2*s)/2 - s - log(2*pi)/2 - log(y) - log(1-y)"
    shares = Likelihood.from_log_density(formula, support=(0, 1), latents=["f", "s"])
    found, logits = (
        quantiles(gaussian(likelihood, variance=VARIANCE * [1, 0.1]), np.array([0.05, 0.5, 0.95]))
        for likelihood in (shares, zoo.heteroscedastic_gaussian())
    )
    np.testing.assert_allclose(found, special.expit(logits), atol=1e-5)
