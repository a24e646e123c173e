"""Geweke's (2004) test: alternating a sampler's step with a fresh y keeps the joint prior.

The joint prior of the parameters, f and y is simulated in NumPy and SciPy alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Censored, Param, kernels
from autoconj.gp.parameters import replaced
from autoconj.likelihood.observations import LOWER, UPPER
from autoconj.sampling import driver
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.in_turn import InTurn
from tests.sampling import oracle
from tests.sampling.test_gibbs import log_normal

pytestmark = [pytest.mark.slow, pytest.mark.optimised, pytest.mark.usefixtures("float64")]
X = np.array([0.0, 0.8, 2.0])
WARMUP, STEPS, SIMULATIONS = 500, 24_000, 200_000
VARIANCE, VARIANCE_PRIOR = log_normal(1.0, 0.5)
LENGTH, LENGTH_PRIOR = log_normal(1.0, 0.5)
SIGMA, SIGMA_PRIOR = log_normal(1.0, 0.4)
ONE = Param(1.0, fixed=True)


def prior_draws(rng, variance=1.0, length=1.0):
    variance, length = (np.broadcast_to(value, SIMULATIONS) for value in (variance, length))
    root = np.linalg.cholesky(oracle.rbf(X, variance, length))
    return (root @ rng.normal(size=(SIMULATIONS, 3, 1)))[..., 0]


class Case(NamedTuple):
    model: Callable
    first_y: object
    priors: dict
    latents: Callable  # of (rng, parameters)
    observe: Callable  # of (array library, parameters, f, standard normal noise); gives obs


def _observe_varying_noise(xp, _, f, noise):
    return {"y": f[..., 0] + xp.exp(f[..., 1]) * noise}


def _observe_censored(xp, values, f, noise):
    """Row 0 is hidden above −0.5, row 1 below 0.3, and row 2 between −1 and 1."""
    y = f + values["likelihood.sigma"][..., None] * noise
    low, high = np.array([-0.5, -np.inf, -1.0]), np.array([np.inf, 0.3, 1.0])
    hidden = (low < y) & (y < high)
    ends = {LOWER: xp.where(hidden, low, y), UPPER: xp.where(hidden, high, y)}
    return {"y": xp.where(hidden, np.array([0.5, -0.7, 0.0]), y), **ends}


CASES = {
    "heteroscedastic": Case(
        lambda: GP(
            zoo.heteroscedastic_gaussian(),
            {"f": kernels.RBF(ONE, LENGTH), "s": kernels.RBF(log_normal(0.3, 0.5)[0], ONE)},
            {"f": "zero", "s": "zero"},
        ),
        np.array([0.4, 1.5, -0.7]),
        {"kernel.lengthscale": LENGTH_PRIOR, "s.kernel.variance": log_normal(0.3, 0.5)[1]},
        lambda rng, values: np.dstack(
            [
                prior_draws(rng, length=values["kernel.lengthscale"]),
                prior_draws(rng, variance=values["s.kernel.variance"]),
            ]
        ),
        _observe_varying_noise,
    ),
    "censored": Case(
        lambda: GP(zoo.gaussian(SIGMA), kernels.RBF(VARIANCE, ONE), "zero"),
        Censored([-0.5, -np.inf, -1.0], [np.inf, 0.3, 1.0]),
        {"kernel.variance": VARIANCE_PRIOR, "likelihood.sigma": SIGMA_PRIOR},
        lambda rng, values: prior_draws(rng, variance=values["kernel.variance"]),
        _observe_censored,
    ),
}


def default_sampler(method, case, monkeypatch):
    """The sampler that the public call builds, in a form that keeps nothing about y."""

    def intercept(sampler, *_, **__):
        raise StopIteration(sampler if isinstance(sampler, InTurn) else InTurn((sampler,)))

    monkeypatch.setattr(driver, "Chains", intercept)
    with pytest.raises(StopIteration) as stopped:
        method(case.model(), X, case.first_y)
    return stopped.value.value


def alternate(sampler, case):
    free = sampler.blocks[0].posterior.free

    def given(obs):
        posteriors = (replaced(b.posterior, obs=b.posterior.obs | obs) for b in sampler.blocks)
        return InTurn(tuple(map(lambda b, p: replaced(b, posterior=p), sampler.blocks, posteriors)))

    def iterate(state, iteration):
        y_key, step_key = jax.random.split(jax.random.fold_in(jax.random.key(1), iteration))
        u, f = sampler.record(state)
        obs = case.observe(jnp, free.values(u), f, jax.random.normal(y_key, (3,)))
        state, _ = given(obs).step(step_key, state, Clock(iteration, WARMUP))
        u, f = sampler.record(state)
        return state, {"f": f, "y": obs["y"], **free.values(u)}

    @jax.jit
    def run():
        return jax.lax.scan(iterate, sampler.init(jax.random.key(0)), jnp.arange(WARMUP + STEPS))[1]

    return {name: np.asarray(values)[WARMUP:] for name, values in run().items()}


def with_residuals(draws):
    """Their size ties y to the noise, so a sampler that ignored y could not pass."""
    level = draws["f"].reshape(len(draws["f"]), 3, -1)[..., 0]
    return draws | {"residual": np.abs(draws["y"] - level)}


@pytest.mark.parametrize("method", [autoconj.gibbs, autoconj.mcmc])
@pytest.mark.parametrize("name", CASES)
def test_the_joint_prior_is_kept(name, method, monkeypatch):
    case, rng = CASES[name], np.random.default_rng(0)
    values = {name: prior.rvs(SIMULATIONS, rng) for name, prior in case.priors.items()}
    f = case.latents(rng, values)
    y = case.observe(np, values, f, rng.normal(size=(SIMULATIONS, 3)))["y"]
    simulated = oracle.statistics(with_residuals(values | {"f": f, "y": y}))
    expected = {name: oracle.Estimate(x.mean(), stats.sem(x)) for name, x in simulated.items()}

    draws = with_residuals(alternate(default_sampler(method, case, monkeypatch), case))
    oracle.assert_matches({name: values[None] for name, values in draws.items()}, expected)
