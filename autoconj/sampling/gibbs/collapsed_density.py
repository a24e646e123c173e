"""log p(θ | ω, y), with f integrated out, and an estimate of its gradient.

By Fisher's identity the gradient is that of the expected log joint under p(f | θ, ω, y), so it
never passes through a factorisation. It holds a trace, which random probes estimate at O(n²) each,
where the inverse that gives it exactly costs several factorisations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.kernels import Kernel
from autoconj.gp.linalg import JITTER, cholesky, solve_lower
from autoconj.gp.solvers import DenseConditioned, condition_dense
from autoconj.likelihood.sites import Sites
from autoconj.sampling.gibbs.augmented_rows import AugmentedRows
from autoconj.sampling.gibbs.move import AugmentedPosterior
from autoconj.sampling.transitions import Point

# Below this the matrices are a small part of a sweep, and float32 would only add to compiling.
_FLOAT32_ABOVE_ROWS = 128
# A condition number at which float32 keeps two digits, and a size of K that is far from overflow.
_FLOAT32_CONDITION, _FLOAT32_SIZE = 1e5, 1e20


class CollapsedDensity(NamedTuple):
    """A function of θ, given ω and the rest of u."""

    posterior: AugmentedPosterior
    u: Array
    augmented: AugmentedRows

    def at(self, theta: Array) -> Point:
        """The density, up to a constant, with p(f | θ, ω, y) as `extra`. One factorisation."""
        return self.point(theta, self._conditioned(self.posterior.with_theta(self.u, theta)))

    def point(self, theta: Array, conditioned: DenseConditioned) -> Point:
        """`at`, where p(f | θ, ω, y) is already known."""
        u = self.posterior.with_theta(self.u, theta)
        log_density = self._expected_log_joint(
            u, conditioned.mean, jnp.zeros_like(conditioned.mean)
        )
        return Point(theta, log_density - conditioned.complexity, conditioned)

    def gradient(self, probes: Array, theta: Array) -> Array:
        """An unbiased estimate of the gradient from `random_probes`, at one factorisation.

        Only the density decides acceptance, so neither this noise nor the rounding of float32
        makes the chain inexact.
        """
        posterior = self.posterior

        def kernel_at(theta: Array) -> Kernel:
            model = posterior.free.model_at(posterior.with_theta(self.u, theta))
            return model.latents[posterior.latent].kernel

        def moments(theta: Array) -> tuple[Any, Any]:
            u, variance = (
                posterior.with_theta(self.u, theta),
                kernel_at(theta).diagonal(posterior.X),
            )
            return (posterior.mean(u), variance + JITTER["float64"] * variance.mean()), self._sites(
                u
            )

        (mean, variance), pullback, sites = jax.vjp(moments, theta, has_aux=True)

        def through_matrix(dtype: Any) -> tuple[Array, Array, Array]:
            covariance, from_matrix = jax.vjp(
                lambda theta: kernel_at(theta).cross(posterior.X, posterior.X, dtype), theta
            )
            by_mean, by_variance, by_rest = _evidence_gradients(
                covariance, mean, variance, sites, probes
            )
            return by_mean, by_variance, from_matrix(by_rest)[0]

        if len(mean) > _FLOAT32_ABOVE_ROWS:
            # B's eigenvalues are at least 1, so its trace bounds its condition number.
            fits = sites.precision @ variance < _FLOAT32_CONDITION
            fits &= jnp.abs(jnp.log(variance.mean())) < np.log(_FLOAT32_SIZE)
            branches = (partial(through_matrix, dtype) for dtype in (jnp.float32, jnp.float64))
            by_mean, by_variance, of_matrix = jax.lax.cond(fits, *branches)
        else:
            by_mean, by_variance, of_matrix = through_matrix(jnp.float64)
        direct = self._direct_gradient(theta, sites, by_mean, by_variance)
        return direct + of_matrix + pullback((by_mean, by_variance))[0]

    def _sites(self, u: Array) -> Sites:
        return self.augmented.sites(self.posterior.likelihood(u), len(self.posterior.X))

    def _conditioned(self, u: Array) -> DenseConditioned:
        return condition_dense(self.posterior.covariance(u), self.posterior.mean(u), self._sites(u))

    def _expected_log_joint(self, u: Array, mean: Array, variance: Array) -> Array:
        """log p(u) + E[log p(y, ω | f, u)] for f with these moments, less terms free of θ."""
        free, likelihood = self.posterior.free, self.posterior.likelihood(u)
        # C can take a numerical integral, so it is left out unless θ may change it.
        changes_c = not set(free.indices("likelihood")).isdisjoint(self.posterior.theta_indices)
        of_rows = self.augmented.expected_log_density(likelihood, mean, variance, changes_c)
        return free.log_prior(u) + of_rows

    def _direct_gradient(
        self, theta: Array, sites: Sites, by_mean: Array, by_variance: Array
    ) -> Array:
        """The part through θ's prior and the likelihood.

        f's posterior moments follow from the log evidence's derivatives in its prior moments.
        """
        noise = jnp.where(sites.precision > 0, 1 / sites.precision, 0)
        mean = noise * (sites.shift - by_mean)
        variance = noise * (1 - noise * (by_mean**2 - 2 * by_variance))
        u = self.posterior.with_theta(self.u, theta)
        return self.posterior.theta(jax.grad(self._expected_log_joint)(u, mean, variance))


def _evidence_gradients(
    covariance: Array, mean: Array, variance: Array, sites: Sites, probes: Array
) -> tuple[Array, Array, Array]:
    """The log evidence's derivatives in the prior mean, K's diagonal, and the rest of K.

    K is `covariance` with the diagonal `variance`, and B = I + Λ^½·K·Λ^½ is worked in its dtype.
    B⁻¹ = L⁻ᵀ·L⁻¹ is replaced by L⁻ᵀ·Z·Zᵀ·L⁻¹, for the probes Z.
    """
    dtype, is_diagonal = covariance.dtype, jnp.eye(len(mean), dtype=bool)
    root = jnp.sqrt(sites.precision)
    readings = jnp.where(root > 0, (sites.shift - sites.precision * mean) / root, 0).astype(dtype)
    root, diagonal = root.astype(dtype), (1 + sites.precision * variance).astype(dtype)
    factor = cholesky(jnp.where(is_diagonal, diagonal, root[:, None] * covariance * root))
    right = jnp.column_stack([solve_lower(factor, readings), probes.astype(dtype)])
    # The first column is α. The rest, times their transpose, estimate Λ^½·B⁻¹·Λ^½.
    solved = root[:, None] * solve_lower(factor, right, transposed=True)
    signed = solved * np.r_[0.5, np.full(probes.shape[1], -0.5)].astype(dtype)
    by_variance = jnp.sum(solved * signed, axis=1)
    by_rest = jnp.where(is_diagonal, 0, solved @ signed.T)
    return solved[:, 0].astype(float), by_variance.astype(float), by_rest
