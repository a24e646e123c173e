"""log p(θ | ω, y), with f integrated out, and its gradient: exact, or from a low-rank sketch.

By Fisher's identity the gradient is that of the expected log joint under p(f | θ, ω, y), so it
never passes through a factorisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.solvers import SKETCH_DTYPE, DenseConditioned, condition_dense, condition_sketch
from autoconj.likelihood.sites import Sites
from autoconj.sampling.gibbs.move import AugmentedPosterior
from autoconj.sampling.transitions import Point

# Below this the inverse is a small part of a gradient, and float32 would only add to compiling.
_ROUGH_ABOVE_ROWS = 128


class CollapsedDensity(NamedTuple):
    """A function of θ, given ω and the rest of u."""

    posterior: AugmentedPosterior
    u: Array
    omega: Array

    def at(self, theta: Array) -> Point:
        """The density, up to a constant, with p(f | θ, ω, y) as `extra`. One factorisation."""
        return self.point(theta, self._conditioned(self.posterior.with_theta(self.u, theta)))

    def point(self, theta: Array, conditioned: DenseConditioned) -> Point:
        """`at`, where p(f | θ, ω, y) is already known."""
        u = self.posterior.with_theta(self.u, theta)
        log_density = self._expected_log_joint(u, conditioned.mean, 0.0) - conditioned.complexity
        return Point(theta, log_density, conditioned)

    def gradient(self, theta: Array) -> Array:
        """The gradient, at one factorisation and one inverse."""
        conditioned = self._conditioned(self.posterior.with_theta(self.u, theta))
        # Only the density decides acceptance, so a rough gradient leaves the chain exact.
        by_covariance = conditioned.evidence_gradient(rough=len(self.omega) > _ROUGH_ABOVE_ROWS)
        covariance = self.posterior.covariance
        return self._gradient(
            theta, conditioned, by_covariance.diagonal(), covariance, by_covariance
        )

    def sketched_gradient(self, theta: Array, landmarks: Array) -> Array:
        """The gradient if K were its sketch at these rows, with no n × n matrix."""
        X, u = self.posterior.X, self.posterior.with_theta(self.u, theta)

        def sketch(u: Array) -> tuple[Array, Array]:
            kernel = self.posterior.free.model_at(u).kernel
            return kernel.cross(X, X[landmarks], SKETCH_DTYPE), kernel.diagonal(X)

        conditioned = condition_sketch(
            *sketch(u), landmarks, self.posterior.mean(u), self._sites(u)
        )
        by_sketch = conditioned.by_cross, conditioned.by_diagonal
        return self._gradient(theta, conditioned, conditioned.by_diagonal, sketch, by_sketch)

    def _sites(self, u: Array) -> Sites:
        return self.posterior.likelihood(u).sites(self.posterior.obs, self.omega)

    def _conditioned(self, u: Array) -> DenseConditioned:
        return condition_dense(self.posterior.covariance(u), self.posterior.mean(u), self._sites(u))

    def _expected_log_joint(self, u: Array, mean: Array, variance: Any) -> Array:
        """log p(u) + E[log p(y, ω | f, u)] for f with these moments, less terms free of θ."""
        free, obs, likelihood = (
            self.posterior.free,
            self.posterior.obs,
            self.posterior.likelihood(u),
        )
        squared_tilt = likelihood.squared_tilt(obs, mean, variance)
        rows = likelihood.affine(obs)[0] * mean - self.omega * squared_tilt
        # C can take a numerical integral, so it is left out unless θ may change it.
        if set(free.indices("likelihood").tolist()) & set(self.posterior.theta_indices):
            rows += likelihood.log_c(obs)
        return free.log_prior(u) + rows.sum()

    def _gradient(
        self,
        theta: Array,
        conditioned: Any,
        by_diagonal: Array,
        matrices: Callable,
        by_matrices: Any,
    ) -> Array:
        """The chain rule, from the log evidence's derivatives in `matrices(u)` and K's diagonal."""
        precision = self._sites(self.posterior.with_theta(self.u, theta)).precision
        leverage = 1 - (conditioned.weights**2 - 2 * by_diagonal) / precision
        variance = jnp.where(precision > 0, leverage / precision, 0)

        def parts(theta: Array) -> tuple[Any, Array, Array]:
            u = self.posterior.with_theta(self.u, theta)
            log_joint = self._expected_log_joint(u, conditioned.mean, variance)
            return matrices(u), self.posterior.mean(u), log_joint

        return jax.vjp(parts, theta)[1]((by_matrices, conditioned.weights, jnp.ones(())))[0]
