"""The gradients of p(θ | ω, y), against finite differences."""

import jax
import numpy as np
import pytest
from scipy import stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Param
from autoconj.data.dataset import prepare
from autoconj.gp.free import FreeParameters
from autoconj.gp.solvers import landmarks_of
from autoconj.gp.starting import start
from autoconj.sampling.gibbs.collapsed_density import CollapsedDensity
from autoconj.sampling.gibbs.plan import plan_sweep

pytestmark = pytest.mark.usefixtures("float64")


def density_for(likelihood):
    rng = np.random.default_rng(0)
    data = prepare(likelihood, rng.normal(size=(8, 4)), rng.normal(size=8))
    free = FreeParameters(start(autoconj.GP(likelihood, mean="linear"), data), True)
    posterior, u = plan_sweep(free, data, plain=True).posterior, 0.3 * rng.normal(size=free.size)
    assert len(posterior.theta_indices) == free.size
    return CollapsedDensity(posterior, jax.numpy.asarray(u), rng.gamma(2, size=8)), u


def differences(function, u):
    return [(function(u + nudge) - function(u - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(u))]


def test_the_exact_gradient():
    density, u = density_for(zoo.quantile(Param(0.7), 0.5))  # g, h and C all hold parameters
    expected = differences(jax.jit(lambda u: density.at(u).log_density), u)
    np.testing.assert_allclose(jax.jit(density.gradient)(u), expected, atol=1e-6)


def test_the_sketched_gradient_is_that_of_a_dense_fitc_model():
    density, u = density_for(zoo.student_t(Param(3.0, fixed=True)))
    free, X, obs = density.posterior.free, density.posterior.X, density.posterior.obs
    y, landmarks = obs["y"], np.array([5, 0, 2])

    def log_density(u):
        model = free.model_at(u)
        K = model.kernel(X)
        low_rank = K[:, landmarks] @ np.linalg.solve(K[np.ix_(landmarks, landmarks)], K[landmarks])
        noise = 1 / np.asarray(model.likelihood.sites(obs, density.omega).precision)
        covariance = low_rank + np.diag(np.diag(K - low_rank) + noise)
        return stats.multivariate_normal.logpdf(y, model.mean(X), covariance) + free.log_prior(u)

    sketched = jax.jit(lambda u: density.sketched_gradient(u, landmarks))(u)
    np.testing.assert_allclose(sketched, differences(log_density, u), atol=5e-3)


def test_landmarks_cover_every_cluster_before_any_gets_a_second():
    x = np.repeat([0.0, 10, 20, 30], 5) + 0.01 * np.random.default_rng(0).normal(size=20)
    covariance = np.exp(-0.5 * (x[:, None] - x) ** 2) + 1e-8 * np.eye(20)
    assert sorted(landmarks_of(covariance) // 5) == [0, 1, 2, 3]
