"""Softmax: its density, its expectations and both kinds of sites, against brute force."""

import jax
import numpy as np
import pytest
from scipy import special

from autoconj import Softmax
from autoconj.likelihood.expectation import expected_log_density, tilted_moments

pytestmark = pytest.mark.usefixtures("float64")

OBS = {"y": np.array([0.0, 2.0, 1.0])}
MEAN = np.array([[0.3, -1.0, 0.5], [2.0, 0.0, -1.0], [0.0, 0.0, 0.0]])
VARIANCE = np.array([[1.0, 0.5, 2.0], [0.1, 3.0, 1e-8], [1.0, 1.0, 1.0]])


def on_a_grid(mean, variance):
    """log p(y|f) at the nodes of a product Gauss-Hermite rule, and their weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    z = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 1, 3)
    weights = np.prod(np.meshgrid(weights, weights, weights), 0).ravel() / (2 * np.pi) ** 1.5
    return special.log_softmax(mean + np.sqrt(variance) * z, -1), weights


def own(values):
    return values[..., np.arange(3), OBS["y"].astype(int)]


@pytest.mark.parametrize("likelihood", [Softmax(), Softmax(3)])
def test_log_prob(likelihood):
    found = likelihood.log_prob(OBS["y"], 500 * MEAN)
    np.testing.assert_allclose(found, own(special.log_softmax(500 * MEAN, -1)))


def test_bad_classes_are_refused():
    with pytest.raises(ValueError, match="at least 2"):
        Softmax(1)
    with pytest.raises(TypeError, match="count"):
        Softmax(["a", "b"])


def test_expectations():
    logs, weights = on_a_grid(MEAN, VARIANCE)

    @jax.jit
    def evaluate(variance):
        value, back = jax.vjp(lambda v: expected_log_density(Softmax(3), OBS, MEAN, v), variance)
        return value, back(np.ones(3))[0], tilted_moments(Softmax(3), OBS, MEAN, variance)[0]

    value, slope, log_mass = evaluate(VARIANCE)
    p = np.exp(logs)
    np.testing.assert_allclose(value, weights @ own(logs), atol=5e-3)
    np.testing.assert_allclose(slope, np.tensordot(weights, p * (p - 1) / 2, 1), atol=2e-3)
    np.testing.assert_allclose(np.exp(log_mass), weights @ own(p), atol=2e-3)


def test_the_bound_lies_below_and_its_gradients_are_the_sites():
    logs, weights = on_a_grid(MEAN, VARIANCE)
    bound, sites = jax.jit(Softmax(3).bound_sites)(OBS, MEAN, VARIANCE)
    assert np.all(np.array(bound) < weights @ own(logs))
    gradient = jax.grad(lambda m, v: Softmax(3).augmented_bound(OBS, m, v).sum(), (0, 1))
    in_mean, in_variance = map(np.array, jax.jit(gradient)(MEAN, VARIANCE))
    np.testing.assert_allclose(sites.precision, -2 * in_variance)
    np.testing.assert_allclose(sites.shift, in_mean - 2 * in_variance * MEAN, atol=1e-12)


def test_class_sites_leave_the_posterior_invariant():
    rng, rows = np.random.default_rng(0), 20_000
    obs, f = {"y": np.ones(rows)}, np.zeros((rows, 3))
    draw_sites = jax.jit(Softmax(3).class_sites)
    for step in range(60):
        precision, shift = map(np.array, draw_sites(jax.random.key(step), obs, f, step % 3))
        precision += 1 / 4
        f[:, step % 3] = shift / precision + rng.normal(size=rows) / np.sqrt(precision)
    prior = 2 * rng.normal(size=(1_000_000, 3))
    weights = special.softmax(prior, -1)[:, 1]
    for power, tolerance in ((1, 0.05), (2, 0.2)):
        exact = np.average(prior**power, axis=0, weights=weights)
        np.testing.assert_allclose((f**power).mean(0), exact, atol=tolerance)


@pytest.mark.parametrize("fast", [True, False])
def test_the_work_of_an_expectation_is_linear_in_the_classes(fast):
    def operations_a_class(classes):
        def total(mean, variance):
            return expected_log_density(Softmax(classes), OBS, mean, variance, fast).sum()

        moments = np.ones((2, 3, classes))
        lowered = jax.jit(jax.value_and_grad(total, (0, 1))).lower(*moments)
        return lowered.cost_analysis()["flops"] / classes

    assert max(map(operations_a_class, [20, 200])) < 1.1 * operations_a_class(5)


@pytest.mark.parametrize("classes", [20, 100])
def test_few_points_serve_many_classes(classes):
    rng = np.random.default_rng(0)
    mean, variance = 3 * rng.normal(size=(3, classes)), rng.uniform(1, 3, (3, classes))
    draws = mean + np.sqrt(variance) * rng.normal(size=(10_000, 3, classes))
    expected = own(special.log_softmax(np.concatenate([draws, 2 * mean - draws]), -1)).mean(0)
    found = expected_log_density(Softmax(classes), OBS, mean, variance, fast=True)
    np.testing.assert_allclose(found, expected, atol=0.05)
