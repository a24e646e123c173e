"""The gradient of p(θ | ω, y), against finite differences."""

import jax
import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels
from autoconj.data.dataset import prepare
from autoconj.gp.free import FreeParameters
from autoconj.gp.starting import start
from autoconj.sampling.gibbs.augmented_rows import AugmentedRows
from autoconj.sampling.gibbs.collapsed_density import CollapsedDensity
from autoconj.sampling.gibbs.plan import plan_sweep
from autoconj.sampling.gibbs.probes import probe_pattern, random_probes

pytestmark = pytest.mark.usefixtures("float64")
KEY = jax.random.key(0)


def density_for(likelihood, kernel=None, rows=8):
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(rows, 4)), rng.normal(size=rows), None
    if kernel is None:
        weights = np.arange(1, rows + 1)
    data = prepare(likelihood, X, y, None, weights)
    free = FreeParameters(start(autoconj.GP(likelihood, kernel, "linear"), data), True)
    posterior = plan_sweep(free, data, plain=True).blocks[0].posterior
    assert len(posterior.theta_indices) == free.size
    u, omega = 0.3 * rng.normal(size=free.size), rng.gamma(2, size=rows)
    return CollapsedDensity(
        posterior, jax.numpy.asarray(u), AugmentedRows(data.obs, omega, None)
    ), u


def differences(function, u):
    return [(function(u + nudge) - function(u - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(u))]


def test_the_gradient_is_exact_with_a_probe_for_every_row():
    density, u = density_for(zoo.quantile(Param(0.7), 0.5))  # g, h and C all hold parameters
    expected = differences(jax.jit(lambda u: density.at(u).log_density), u)
    pattern = probe_pattern(np.asarray(density.posterior.covariance(u)), len(u))
    found = jax.jit(density.gradient)(random_probes(KEY, pattern), u)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_gradient_is_unbiased_with_fewer_probes_than_rows():
    density, u = density_for(zoo.quantile(Param(0.7), 0.5), kernels.RBF(), rows=40)
    expected = differences(jax.jit(lambda u: density.at(u).log_density), u)
    pattern = probe_pattern(np.asarray(density.posterior.covariance(u)), parameters=1)
    probes = jax.vmap(random_probes, (0, None))(jax.random.split(KEY, 4000), pattern)
    found = jax.jit(jax.vmap(density.gradient, (0, None)))(probes, u)
    errors = np.std(found, axis=0) / np.sqrt(len(found))
    assert errors.max() > 1e-3
    assert np.all(np.abs(found.mean(axis=0) - np.array(expected)) < 4 * errors + 1e-6)


@pytest.mark.parametrize("order", ["sorted", "cyclic", "random"])
def test_no_two_rows_of_a_cluster_share_a_probe(order):
    clusters = np.arange(61) // 8 if order == "sorted" else np.arange(61) % 8
    if order == "random":
        clusters = np.random.default_rng(0).permutation(np.arange(61) % 16)
    together = clusters[:, None] == clusters
    pattern = probe_pattern(together * 1.0, parameters=1)
    assert pattern.shape == (61, 8) and pattern.sum(axis=0).max() == 8
    probes = np.asarray(random_probes(KEY, pattern))
    np.testing.assert_array_equal(together * (probes @ probes.T), np.eye(61))


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_is_close_and_gives_way_to_float64_when_ill_conditioned():
    density, u = density_for(zoo.gaussian(), kernels.Matern52() + kernels.White(), rows=140)
    log_density, gradient = jax.jit(lambda u: density.at(u).log_density), jax.jit(density.gradient)
    for log_noise, tolerance in [(0, 1e-3), (-6, 1e-6)]:
        u[-1] = log_noise
        expected = np.array(differences(log_density, u))
        np.testing.assert_allclose(
            gradient(np.eye(140), u), expected, atol=tolerance * np.abs(expected).max()
        )
