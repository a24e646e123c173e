"""The unconstrained vector of learned parameters."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from autoconj.data.dataset import prepare
from autoconj.gp.free import FreeParameters
from autoconj.gp.starting import start
from tests.small_fits import X, Y

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.5, np.inf), (-np.inf, 2.0), (0.5, 2.0)])
def test_the_prior_on_u_is_the_truncated_prior_on_the_value(bounds):
    level = Param(1.0, prior=priors.Normal(1.0, 1.0), bounds=bounds)
    kernel = kernels.RBF(Param(fixed=True), Param(fixed=True))
    model = autoconj.GP(zoo.gaussian(Param(fixed=True)), kernel, level)
    free = FreeParameters(start(model, prepare(model.likelihood, X, Y)), True)
    grid = np.linspace(-25, 25, 5001)[:, None]
    density = np.exp(jax.jit(jax.vmap(free.log_prior))(grid))
    values = free.values(grid)["mean.constant"]
    mean = integrate.trapezoid(density * values) / integrate.trapezoid(density)
    assert mean == pytest.approx(stats.truncnorm(bounds[0] - 1, bounds[1] - 1, loc=1).mean())
    np.testing.assert_allclose(free.unconstrain({"mean.constant": values[2600]}), grid[2600])
