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
        (covariance, mean), pullback, sites = self._linearised(theta, self.posterior.covariance)
        conditioned = condition_dense(covariance, mean, sites)
        # Only the density decides acceptance, so a rough gradient leaves the chain exact.
        by_covariance = conditioned.evidence_gradient(rough=len(mean) > _ROUGH_ABOVE_ROWS)
        direct = self._direct_gradient(theta, sites, conditioned, by_covariance.diagonal())
        return direct + pullback((by_covariance, conditioned.weights))[0]

    def sketched_gradient(self, theta: Array, landmarks: Array) -> Array:
        """The gradient if K were its sketch at these rows, with no n × n matrix."""

        def sketch(u: Array) -> tuple[Array, Array]:
            kernel, X = self.posterior.free.model_at(u).kernel, self.posterior.X
            return kernel.cross(X, X[landmarks], SKETCH_DTYPE), kernel.diagonal(X)

        ((cross, diagonal), mean), pullback, sites = self._linearised(theta, sketch)
        conditioned = condition_sketch(cross, diagonal, landmarks, mean, sites)
        by_sketch = conditioned.by_cross, conditioned.by_diagonal
        direct = self._direct_gradient(theta, sites, conditioned, conditioned.by_diagonal)
        return direct + pullback((by_sketch, conditioned.weights))[0]

    def _linearised(self, theta: Array, covariance: Callable) -> tuple[Any, Callable, Sites]:
        """The prior's covariance and mean, the chain rule from those to θ, and the sites."""

        def prior(theta: Array) -> tuple[Any, Sites]:
            u = self.posterior.with_theta(self.u, theta)
            return (covariance(u), self.posterior.mean(u)), self._sites(u)

        return jax.vjp(prior, theta, has_aux=True)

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

    def _direct_gradient(self, theta: Array, sites: Sites, given: Any, by_diagonal: Array) -> Array:
        """The part through θ's prior and the likelihood. f's variance comes from `by_diagonal`,
        the log evidence's derivative in K's diagonal."""
        leverage = 1 - (given.weights**2 - 2 * by_diagonal) / sites.precision
        variance = jnp.where(sites.precision > 0, leverage / sites.precision, 0)
        u = self.posterior.with_theta(self.u, theta)
        return self.posterior.theta(jax.grad(self._expected_log_joint)(u, given.mean, variance))
