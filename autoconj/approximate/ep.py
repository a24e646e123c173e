"""Expectation propagation, with parameters learned by type-II maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.approximate.ep_sites import MAX_CUBIC_OPS, cavity, ep_sites, sweep
from autoconj.approximate.full.driver import Driver, pose
from autoconj.approximate.full.evidence import Approximation, Evidence, Inputs, check_one_latent
from autoconj.approximate.full.problem import Sensitivity, Values
from autoconj.gp.dense import condition
from autoconj.gp.model import GP
from autoconj.likelihood.expectation import tilted_moments
from autoconj.likelihood.sites import Sites
from autoconj.results.gaussian import EvidenceFit
from autoconj.runtime import entry_point

_NEGLIGIBLE_EXCESS = 1e-5
_ADJOINT_STEPS, _ADJOINT_DAMPING = 25, 0.6


@entry_point
def ep(
    model: GP,
    X: Any,
    y: Any,
    *,
    learn: bool = True,
    known: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> EvidenceFit:
    """Fit a Gaussian by matching each row's moments, and learn the parameters from its evidence.

    `learn=False` holds every parameter at its start. Nothing is random, so `seed` has no effect.
    """
    check_one_latent(model, "ep")
    driver = Driver("ep", pose("ep", model, X, y, known, learn, seed), progress)
    evidence = Evidence(driver, Approximation(ep_sites, MAX_CUBIC_OPS, _sensitivity))
    driver.run(evidence.maximise)
    return evidence.result()


def _sensitivity(inputs: Inputs, sites: Sites) -> Sensitivity:
    sensitivity, excess = _with_sites_held(inputs, sites)
    return sensitivity if float(excess) < _NEGLIGIBLE_EXCESS else _with_sites_moving(inputs, sites)


@jax.jit
def _with_sites_held(inputs: Inputs, sites: Sites) -> tuple[Sensitivity, Array]:
    """The gradient if all moments match, and the largest share of variance left unmatched."""
    conditioned = condition(inputs.K, inputs.mean, sites)
    mean, variance, _ = cavity(conditioned)

    def log_mass(values: Values) -> tuple[Array, Array]:
        likelihood = inputs._replace(values=values).likelihood
        log_masses, _, tilted_variance = tilted_moments(likelihood, inputs.obs, mean, variance)
        return log_masses.sum(), jnp.max(tilted_variance / variance) - 1

    slopes, excess = jax.grad(log_mass, has_aux=True)(inputs.values)
    return Sensitivity(conditioned.evidence_gradient(), conditioned.weights, slopes), excess


@jax.jit
def _with_sites_moving(inputs: Inputs, sites: Sites) -> Sensitivity:
    """Where a precision is held at 0 the evidence is not stationary in the sites.

    Their movement then counts, and is found by running the sweep's transpose to its fixed point.
    """

    def swept(K: Array, mean: Array, values: Values, sites: Sites) -> tuple[Array, Sites]:
        likelihood = inputs._replace(values=values).likelihood
        return sweep(likelihood, inputs.obs, K, mean, sites)[:2]

    _, pull_back = jax.vjp(swept, inputs.K, inputs.mean, inputs.values, sites)

    def step(_: int, adjoint: Sites) -> Sites:
        pulled = pull_back((1.0, adjoint))[-1]
        return jax.tree.map(lambda old, new: old + _ADJOINT_DAMPING * (new - old), adjoint, pulled)

    adjoint = jax.lax.fori_loop(0, _ADJOINT_STEPS, step, jax.tree.map(jnp.zeros_like, sites))
    return Sensitivity(*pull_back((1.0, adjoint))[:-1])
