"""The gradient of p(θ | ω, y), against finite differences."""

import jax
import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj import Param
from autoconj.data.dataset import prepare
from autoconj.gp.free import FreeParameters
from autoconj.gp.starting import start
from autoconj.sampling.gibbs.augmented_rows import AugmentedRows
from autoconj.sampling.gibbs.collapsed_density import CollapsedDensity
from autoconj.sampling.gibbs.plan import plan_sweep

pytestmark = pytest.mark.usefixtures("float64")


def density_for(likelihood):
    rng = np.random.default_rng(0)
    data = prepare(likelihood, rng.normal(size=(8, 4)), rng.normal(size=8), None, np.arange(1, 9))
    free = FreeParameters(start(autoconj.GP(likelihood, mean="linear"), data), True)
    posterior, u = (
        plan_sweep(free, data, plain=True).blocks[0].posterior,
        0.3 * rng.normal(size=free.size),
    )
    assert len(posterior.theta_indices) == free.size
    augmented = AugmentedRows(data.obs, rng.gamma(2, size=8), None)
    return CollapsedDensity(posterior, jax.numpy.asarray(u), augmented), u


def differences(function, u):
    return [(function(u + nudge) - function(u - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(len(u))]


def test_the_exact_gradient():
    density, u = density_for(zoo.quantile(Param(0.7), 0.5))  # g, h and C all hold parameters
    expected = differences(jax.jit(lambda u: density.at(u).log_density), u)
    np.testing.assert_allclose(jax.jit(density.gradient)(u), expected, atol=1e-6)
