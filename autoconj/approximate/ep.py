"""Expectation propagation, with parameters learned by type-II maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.approximate.ep_sites import MAX_CUBIC_OPS, ep_sites, sweep, tilt
from autoconj.approximate.full.driver import Driver
from autoconj.approximate.full.evidence import (
    Approximation,
    Evidence,
    EvidenceInputs,
    check_one_latent,
    jit_on_inputs,
)
from autoconj.approximate.full.problem import Derivatives, Values
from autoconj.data.dataset import prepare
from autoconj.gp.model import GP, model_to_fit
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.sites import Sites
from autoconj.results.gaussian import EvidenceFit
from autoconj.runtime import entry_point

# A share of variance left unmatched that is too small to move the gradient.
_NEGLIGIBLE_EXCESS = 1e-5
# The adjoint is damped like the sweep, and these steps take its error below a percent.
_ADJOINT_STEPS, _ADJOINT_DAMPING = 25, 0.6


@entry_point
def ep(
    model: GP,
    X: Any,
    y: Any,
    *,
    learn: bool = True,
    known: Mapping[str, Any] | None = None,
    sample_weight: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> EvidenceFit:
    """Fit a Gaussian by matching each row's moments, and learn the parameters from its evidence.

    Args:
        model: The `GP` to fit. Its likelihood has one latent function.
        X: Inputs, as an array or a frame, in their raw units.
        y: One target for each row, or `Censored` intervals.
        learn: False holds every parameter at its starting value.
        known: The likelihood's known quantities, such as trials, by name.
        sample_weight: One weight a row. A row of weight w counts as w copies of itself.
        seed: Has no effect, because nothing here is random.
        progress: Whether to show a progress bar. By default, long fits in a terminal do.

    Returns:
        An `EvidenceFit`.

    Examples:
        >>> import numpy as np, autoconj, likelihood_zoo as zoo
        >>> x = np.linspace(0, 6, 40)
        >>> counts = np.random.default_rng(0).poisson(np.exp(3 + np.sin(x)))
        >>> fit = autoconj.ep(autoconj.GP(zoo.poisson()), x, counts)
        >>> fit.predict_f([1.6, 4.7])[0].round()
        array([4., 2.])
    """
    model = model_to_fit(model, learn)
    check_one_latent(model, "ep")
    data = prepare(model.likelihood, X, y, known, sample_weight)
    driver = Driver("ep", model, data, learn, seed, progress)
    evidence = Evidence(driver, Approximation(ep_sites, MAX_CUBIC_OPS, _derivatives))
    driver.run(evidence.maximise)
    return driver.checked(evidence.result())


def _derivatives(inputs: EvidenceInputs, sites: Sites) -> Derivatives:
    derivatives, excess = _with_sites_held(inputs, sites)
    return derivatives if float(excess) < _NEGLIGIBLE_EXCESS else _with_sites_moving(inputs, sites)


@jit_on_inputs
def _with_sites_held(inputs: EvidenceInputs, sites: Sites) -> tuple[Derivatives, Array]:
    """The gradient if all moments match, and the largest share of variance left unmatched."""
    conditioned = condition_dense(inputs.K, inputs.mean, sites)
    mean, variance, _ = conditioned.cavities(inputs.copies)

    def log_mass(values: Values) -> tuple[Array, Array]:
        likelihood = inputs._replace(values=values).likelihood
        log_masses, _, tilted_variance = tilt(likelihood, inputs.obs, mean, variance, inputs.copies)
        count = jnp.maximum(inputs.copies, 1)
        return count @ log_masses, jnp.max(count * (tilted_variance / variance - 1))

    slopes, excess = jax.grad(log_mass, has_aux=True)(inputs.values)
    return Derivatives(conditioned.evidence_gradient(), conditioned.weights, slopes), excess


@jit_on_inputs
def _with_sites_moving(inputs: EvidenceInputs, sites: Sites) -> Derivatives:
    """Where a precision is held at 0 the evidence is not stationary in the sites.

    Their movement then counts, and is found by running the sweep's transpose to its fixed point.
    """

    def swept(K: Array, mean: Array, values: Values, sites: Sites) -> tuple[Array, Sites]:
        likelihood = inputs._replace(values=values).likelihood
        return sweep(likelihood, inputs.obs, K, mean, sites, inputs.copies)[:2]

    _, pull_back = jax.vjp(swept, inputs.K, inputs.mean, inputs.values, sites)

    def step(_: int, adjoint: Sites) -> Sites:
        pulled = pull_back((1.0, adjoint))[-1]
        return jax.tree.map(lambda old, new: old + _ADJOINT_DAMPING * (new - old), adjoint, pulled)

    adjoint = jax.lax.fori_loop(0, _ADJOINT_STEPS, step, jax.tree.map(jnp.zeros_like, sites))
    return Derivatives(*pull_back((1.0, adjoint))[:-1])
