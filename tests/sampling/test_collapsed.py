"""The Hamiltonian move of θ, started from exact draws of a lengthscale and its momentum."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from autoconj.data.dataset import prepare
from autoconj.sampling.adaptation import RunningCovariance
from autoconj.sampling.gibbs.collapsed import CollapsedHamiltonian
from autoconj.sampling.gibbs.conjugate import DrawOmega
from autoconj.sampling.gibbs.move import ChainState, MoveContext
from autoconj.sampling.gibbs.plan import plan_sweep
from autoconj.sampling.origin import sampled_parameters
from tests.sampling.oracle import rbf

pytestmark = pytest.mark.usefixtures("float64")
X, Y, NOISE, CHAINS = np.arange(5.0)[:, None], np.array([0.1, 0.9, 1.0, 0.3, -0.6]), 0.2, 10**5


def exact_cdf(log_lengthscales):
    covariances = rbf(X, np.ones_like(log_lengthscales), np.exp(log_lengthscales))
    density = stats.norm.pdf(log_lengthscales) * [
        stats.multivariate_normal.pdf(Y, cov=each + NOISE**2 * np.eye(5)) for each in covariances
    ]
    cumulative = integrate.cumulative_trapezoid(density, initial=0)
    return cumulative / cumulative[-1]


def test_a_persistent_momentum_keeps_the_posterior_through_rejections():
    kernel = kernels.RBF(Param(1.0, fixed=True), Param(1.0, prior=priors.LogNormal(0, 1)))
    model = autoconj.GP(zoo.gaussian(Param(NOISE, fixed=True)), kernel, "zero")
    data = prepare(model.likelihood, X, Y, None, None)
    free = sampled_parameters(model, data, True)
    posterior, move = (
        plan_sweep(free, data, True).blocks[0].posterior,
        CollapsedHamiltonian(np.eye(5, dtype=bool)),
    )
    moments = RunningCovariance.initial(np.zeros(1), spread=1.0)

    def step(carry, key):
        u, tuning = carry
        context = MoveContext(posterior, tuning, moments)
        state, _ = DrawOmega().step(key, ChainState(u, Y), context)
        state, info = move.step(key, state, context)
        return (state.u, move.carried(tuning, info)), (info.acceptance, tuning.momentum)

    def chain(key, u, momentum):
        tuning = move.initial_tuning(posterior, u)._replace(angle=1.0, momentum=momentum)
        return jax.lax.scan(step, (u, tuning), jax.random.split(key, 4))

    rng, grid = np.random.default_rng(0), np.linspace(-5, 5, 1001)
    cdf = exact_cdf(grid)
    first = (np.interp(rng.uniform(size=(CHAINS, 1)), cdf, grid) - free.origin) / free.step
    keys, momenta = jax.random.split(jax.random.key(0), CHAINS), rng.normal(size=(CHAINS, 1))
    (last, tuning), (rates, handed_on) = jax.jit(jax.vmap(chain))(keys, first, momenta)

    assert 0.4 < rates.mean() < 0.85
    assert np.all(handed_on[:, 1] != momenta)
    quantiles = np.interp(free.origin + free.step * last[:, 0], grid, cdf)
    assert stats.kstest(quantiles, "uniform").pvalue > 0.01
    assert stats.kstest(tuning.momentum[:, 0], "norm").pvalue > 0.01
    assert stats.pearsonr(quantiles, tuning.momentum[:, 0]).pvalue > 0.01
