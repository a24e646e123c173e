"""log p(θ | ω, y), with f integrated out, and its gradient.

By Fisher's identity the gradient is that of the expected log joint under p(f | θ, ω, y), so it
never passes through a factorisation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.solvers import DenseConditioned, condition_dense
from autoconj.likelihood.sites import Sites
from autoconj.sampling.gibbs.augmented_rows import AugmentedRows
from autoconj.sampling.gibbs.move import AugmentedPosterior
from autoconj.sampling.transitions import Point

# Below this the inverse is a small part of a gradient, and float32 would only add to compiling.
_ROUGH_ABOVE_ROWS = 128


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

    def gradient(self, theta: Array) -> Array:
        """The gradient, at one factorisation and one inverse."""

        def prior(theta: Array) -> tuple[tuple[Array, Array], Sites]:
            u = self.posterior.with_theta(self.u, theta)
            return (self.posterior.covariance(u), self.posterior.mean(u)), self._sites(u)

        (covariance, mean), pullback, sites = jax.vjp(prior, theta, has_aux=True)
        conditioned = condition_dense(covariance, mean, sites)
        # Only the density decides acceptance, so a rough gradient leaves the chain exact.
        by_covariance = conditioned.evidence_gradient(rough=len(mean) > _ROUGH_ABOVE_ROWS)
        direct = self._direct_gradient(theta, sites, conditioned, by_covariance.diagonal())
        return direct + pullback((by_covariance, conditioned.weights))[0]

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

    def _direct_gradient(self, theta: Array, sites: Sites, given: Any, by_diagonal: Array) -> Array:
        """The part through θ's prior and the likelihood. f's variance comes from `by_diagonal`,
        the log evidence's derivative in K's diagonal."""
        leverage = 1 - (given.weights**2 - 2 * by_diagonal) / sites.precision
        variance = jnp.where(sites.precision > 0, leverage / sites.precision, 0)
        u = self.posterior.with_theta(self.u, theta)
        return self.posterior.theta(jax.grad(self._expected_log_joint)(u, given.mean, variance))
