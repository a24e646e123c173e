"""Gaussian expectations of likelihoods, against SciPy's densities and adaptive quadrature."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import likelihood_zoo as zoo
from autoconj.likelihood.expectation import expected_log_density, tilted_moments

pytestmark = pytest.mark.usefixtures("float64")

# Name -> (likelihood, y, its log density in f, where that bends, the widest q(f) to try).
CASES = {
    "laplace": (lambda: zoo.laplace(beta=0.5), 2.0, lambda f: -abs(2 - f) / 0.5, 2.0, 1e3),
    "student": (
        lambda: zoo.student_t(nu=3.0, sigma=1.0),
        2.0,
        lambda f: np.log(2 / np.pi / 3**0.5) - 2 * np.log1p((2 - f) ** 2 / 3),
        2.0,
        1e3,
    ),
    "logistic": (zoo.logistic, -1.0, lambda f: special.log_expit(-f), 0.0, 1e3),
    "probit": (zoo.probit, 1.0, special.log_ndtr, 0.0, 30.0),
    "poisson": (zoo.poisson, 200.0, lambda f: 200 * f - np.exp(f) - special.gammaln(201), 5.3, 2.0),
}


def problem(name):
    declare, y, log_density, bend, widest = CASES[name]
    means = (0.0, 2.0, -3.0, 8.0 if name == "poisson" else -40.0)
    mean, spread = np.array(list(product(means, (0.01, 0.7, widest)))).T
    return declare(), {"y": np.full(len(mean), y)}, mean, spread, log_density, bend


def integral(function, mean, spread, bend, reach=12):
    """∫ function(z, f) dz, with z in deviations from the mean."""
    points = (bend - mean + np.array([-100, -10, -1, -0.1, 0, 0.1, 1, 10, 100])) / spread
    points = [z for z in (*points, *range(-reach, reach, 4)) if abs(z) < reach]
    return integrate.quad_vec(
        lambda z: function(z, mean + spread * z), -reach, reach, points=points, epsrel=1e-11
    )[0]


def value_and_slopes(function, likelihood, obs, mean, variance):
    value, back = jax.vjp(lambda m, v: function(likelihood, obs, m, v), mean, variance)
    return value, *back(np.ones(len(mean)))


value_and_slopes = jax.jit(value_and_slopes, static_argnums=0)


def fast(*arguments):
    return expected_log_density(*arguments, fast=True)


@pytest.mark.parametrize("name", CASES)
def test_expected_log_density_and_its_gradients(name):
    likelihood, obs, mean, spread, log_density, bend = problem(name)

    def scores(z, f):
        return log_density(f) * np.exp(-z * z / 2) * np.array([1, z, (z * z - 1) / 2])

    exact = np.array([integral(scores, m, s, bend) for m, s in zip(mean, spread, strict=True)]).T
    orders = np.arange(3)[:, None]
    exact /= np.sqrt(2 * np.pi) * spread**orders
    for function, tolerance in ((expected_log_density, 1e-6), (fast, 5e-3)):
        found = np.array(value_and_slopes(function, likelihood, obs, mean, spread**2))
        assert np.all(abs(found - exact) <= tolerance * (abs(exact) + (1 + spread) ** -orders))


@pytest.mark.parametrize("name", CASES)
def test_tilted_moments(name):
    likelihood, obs, mean, spread, log_density, bend = problem(name)
    found = np.array(jax.jit(tilted_moments)(likelihood, obs, mean, spread**2)).T
    for m, s, (log_mass, centre, variance) in zip(mean, spread, found, strict=True):

        def terms(z, f, log_mass=log_mass, centre=centre, variance=variance):
            density = np.exp(log_density(f) - z * z / 2 - log_mass) / np.sqrt(2 * np.pi)
            return density * ((f - centre) / np.sqrt(variance)) ** np.arange(3)

        np.testing.assert_allclose(integral(terms, m, s, bend, reach=48), [1, 0, 1], atol=1e-5)


def test_a_gross_outlier_under_gaussian_noise():
    y, variance = np.array([1e4, 3.0, 0.0]), np.array([1.0, 1e8, 0.0])
    found = jax.jit(tilted_moments)(zoo.gaussian(sigma=1.0), {"y": y}, np.zeros(3), variance)
    gain = variance / (1 + variance)
    exact = stats.norm(0, np.sqrt(1 + variance)).logpdf(y), gain * y, gain
    np.testing.assert_allclose(found, exact, rtol=1e-7, atol=1e-12)


def test_zero_variance_gives_the_density_and_its_derivatives():
    likelihood, obs, mean, *_ = problem("logistic")
    p = special.expit(mean)
    exact = special.log_expit(-mean), -p, -p * (1 - p) / 2
    found = value_and_slopes(expected_log_density, likelihood, obs, mean, 0 * mean)
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_the_augmented_bound_lies_below_and_closes_as_the_variance_falls():
    likelihood, obs, mean, spread, *_ = problem("student")
    exact = value_and_slopes(expected_log_density, likelihood, obs, mean, spread**2)[0]
    gap = np.array(exact) - np.array(
        jax.jit(type(likelihood).augmented_bound)(likelihood, obs, mean, spread**2)
    )
    assert (gap > -1e-9).all() and (gap[spread == 0.01] < 1e-4).all()
