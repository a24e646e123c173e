"""Laplace's approximation, with parameters learned by type-II maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.approximate.full.driver import Driver
from autoconj.approximate.full.evidence import (
    Approximation,
    Evidence,
    EvidenceInputs,
    check_one_latent,
    jit_on_inputs,
)
from autoconj.approximate.full.problem import Derivatives, Values
from autoconj.approximate.laplace_sites import MAX_CUBIC_OPS, laplace_sites, slope_and_curvature
from autoconj.data.dataset import prepare
from autoconj.errors import ConvergenceWarning
from autoconj.gp.model import GP, model_to_fit
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.expectation import expected_log_density
from autoconj.likelihood.sites import Sites
from autoconj.results.gaussian import EvidenceFit
from autoconj.runtime import entry_point, warn

# In nats a row. At this much, the quadratic overstates each row's likelihood by a factor of e.
_LARGEST_ERROR = 1.0


@entry_point
def laplace(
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
    """Fit a Gaussian at the posterior's mode, and learn the parameters from its evidence.

    Args:
        model: The `GP` to fit. Its likelihood has one latent function, and no kink.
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
        >>> fit = autoconj.laplace(autoconj.GP(zoo.poisson()), x, counts)
        >>> fit.predict_f([1.6, 4.7])[0].round()
        array([4., 2.])
    """
    model = model_to_fit(model, learn)
    likelihood = check_one_latent(model, "laplace")
    if likelihood.has_kink:
        raise ValueError(
            f"laplace needs the curvature of the log density, and {likelihood.name} has a kink. "
            "Use autoconj.cavi or autoconj.ep."
        )
    data = prepare(model.likelihood, X, y, known, sample_weight)
    driver = Driver("laplace", model, data, learn, seed, progress)
    evidence = Evidence(driver, Approximation(laplace_sites, MAX_CUBIC_OPS, _derivatives))
    driver.run(evidence.maximise)
    error = float(_quadratic_error(evidence.inputs(driver.best.position), driver.best.state))
    if not error < _LARGEST_ERROR:
        warn(
            "Laplace's approximation is poor here: across the posterior's width, the log density "
            f"falls {error:.2g} nats a row below its quadratic at the mode. The evidence and the "
            "predictions may be far off. Use autoconj.cavi or autoconj.ep.",
            ConvergenceWarning,
        )
    return driver.checked(evidence.result())


@jit_on_inputs
def _quadratic_error(inputs: EvidenceInputs, sites: Sites) -> Array:
    """The evidence less the ELBO of the same Gaussian, a row.

    Learning can exploit this error: with rare or separable labels it seeks a huge variance
    and a mode where the likelihood is flat.
    """
    conditioned = condition_dense(inputs.K, inputs.mean, sites)
    mode, variance = conditioned.mean, conditioned.variances()
    expected = expected_log_density(inputs.likelihood, inputs.obs, mode, variance, fast=True)
    shortfall = inputs.copies * (inputs.likelihood.log_density(inputs.obs, mode) - expected)
    errors = shortfall - sites.precision * variance / 2
    return jnp.sum(errors, where=inputs.copies > 0) / inputs.copies.sum()


@jit_on_inputs
def _derivatives(inputs: EvidenceInputs, sites: Sites) -> Derivatives:
    """The mode moves with the parameters, and the log determinant moves with the mode."""
    conditioned = condition_dense(inputs.K, inputs.mean, sites)
    mode, variance = conditioned.mean, conditioned.variances()

    def local_terms(values: Values, f: Array) -> tuple[tuple[Array, Array, Array], Array]:
        likelihood = inputs._replace(values=values).likelihood
        slope, curvature = inputs.copies * jnp.stack(slope_and_curvature(likelihood, inputs.obs, f))
        determinant = -jnp.sum(variance * jnp.maximum(curvature, 0)) / 2
        return (
            inputs.copies @ likelihood.log_density(inputs.obs, f),
            determinant,
            slope,
        ), curvature

    _, pull_back, curvature = jax.vjp(local_terms, inputs.values, mode, has_aux=True)
    by_mode = pull_back((0.0, 1.0, jnp.zeros_like(mode)))[1]
    # d mode = (I + K·W)⁻¹ (dK·α + d mean + K·d slope), where W may be negative in places.
    adjoint = jnp.linalg.solve(jnp.eye(len(mode)) + curvature[:, None] * inputs.K, by_mode)
    return Derivatives(
        K=conditioned.evidence_gradient() + jnp.outer(adjoint, conditioned.weights),
        mean=conditioned.weights + adjoint,
        likelihood_values=pull_back((1.0, 1.0, inputs.K @ adjoint))[0],
    )
