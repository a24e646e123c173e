"""Survival curves, and predictions of a bounded y, against SciPy's distribution functions."""

import numpy as np
import pytest
from scipy import special, stats

import likelihood_zoo as zoo
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.point import point_prediction
from autoconj.likelihood.predictive.quantiles import quantiles
from autoconj.likelihood.predictive.survival import survival

pytestmark = pytest.mark.usefixtures("float64")

MEAN, VARIANCE = np.array([0.2, -1.5, 3.0]), np.array([0.01, 0.3, 1.0])
Z = np.linspace(-38, 38, 7601)
WEIGHTS, F = special.softmax(-(Z**2) / 2), MEAN + np.sqrt(VARIANCE) * Z[:, None]
SHARES = special.expit(F.clip(-30, 30))

# Name -> the likelihood, its law at each F, and values of y.
CASES = {
    "log-normal": (
        lambda: zoo.log_normal(0.5),
        stats.lognorm(0.5, scale=np.exp(F)),
        [-1, 0, 1e-3, 1, 30, 1e4, 1e7, np.inf],
    ),
    "weibull": (
        lambda: zoo.weibull(3.0),
        stats.weibull_min(3.0, scale=np.exp(F)),
        [0.01, 1, 5, 40, 1e3],
    ),
    "cauchy": (lambda: zoo.cauchy(1.0), stats.cauchy(F), [-1e3, 0, 4, 1e5, 1e12]),
    "poisson": (zoo.poisson, stats.poisson(np.exp(F)), [-0.5, 0, 2.5, 12, 60, 3000]),
    "beta": (
        lambda: zoo.beta(8.0),
        stats.beta(8 * SHARES, 8 * (1 - SHARES)),
        [0, 1e-4, 0.4, 0.99, 1 - 1e-5, 1],
    ),
}


def mixture_of(name):
    return Mixture.of_draws(CASES[name][0](), MEAN[None], VARIANCE[None], {})


@pytest.mark.parametrize(
    "name", ["log-normal", *(pytest.param(x, marks=pytest.mark.slow) for x in list(CASES)[1:])]
)
def test_survival_keeps_its_digits_in_the_tail(name):
    _, law, values = CASES[name]
    exact = np.array([WEIGHTS @ law.sf(value) for value in values]).T
    np.testing.assert_allclose(survival(mixture_of(name), values), exact, rtol=1e-4, atol=1e-250)


@pytest.mark.slow
def test_the_mean_and_quantiles_of_a_share():
    mixture, law, levels = mixture_of("beta"), CASES["beta"][1], np.array([0.001, 0.3, 0.6])
    np.testing.assert_allclose(point_prediction(mixture, "auto"), WEIGHTS @ SHARES, rtol=1e-5)
    reached = np.array([WEIGHTS @ law.cdf(y) for y in quantiles(mixture, levels).T])
    np.testing.assert_allclose(reached.T, np.tile(levels, (3, 1)), rtol=1e-4)
