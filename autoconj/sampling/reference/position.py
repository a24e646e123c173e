"""A chain's place in the classic samplers, with the factorisations that belong to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.gp.linalg import cholesky
from autoconj.likelihood.sites import Sites
from autoconj.sampling.adaptation import Clock, choose
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.whitening import Whitening, by_row

# A site this weak, relative to the prior's precision, stands in for no site: the papers' "large
# value" of the surrogate noise.
_WEAKEST_SITE = 1e-8
# The expansion point stops at this share of warm-up, so that step sizes can settle on its sites.
_EXPANSION_SHARE = 0.7


class Guide(NamedTuple):
    """A Gaussian approximation to p(f | y, parameters): the prior conditioned on sites."""

    whitening: Whitening
    readings: Array  # the sites' centres less the prior mean, in units of their noise
    log_evidence: Array  # Laplace's or EP's, if they chose the sites

    @classmethod
    def of(
        cls, posterior: Posterior, covariance: Array, mean: Array, sites: Sites, log_evidence: Any
    ) -> "Guide":
        """Classes share one precision a row."""
        precision = jnp.maximum(sites.precision, _WEAKEST_SITE / prior_variance(posterior))
        whitening = Whitening.of(covariance, precision)
        readings = by_row(1 / whitening.root, sites.shift - by_row(sites.precision, mean))
        return cls(whitening, readings, jnp.asarray(log_evidence, float))


class Position(NamedTuple):
    """Parameters and latent values, with the factorisations that belong to them."""

    u: Array
    f: Array  # (n,) or (n, K)
    mean: Array
    factor: Array  # L, with L·Lᵀ = K
    cubic_ops: Array  # what those factorisations took
    guide: Guide | None = None

    @classmethod
    def at(cls, posterior: Posterior, u: Array, f: Array) -> tuple["Position", Array]:
        """The position (u, f), and its prior covariance."""
        covariance = posterior.covariance(u)
        return cls(u, f, posterior.mean(u), cholesky(covariance), jnp.ones(())), covariance

    def white(self) -> Array:
        """ν = L⁻¹(f − mean)."""
        return solve_triangular(self.factor, self.f - self.mean, lower=True)

    def latents(self, white: Array) -> Array:
        """f = mean + L·ν."""
        return self.mean + self.factor @ white

    @property
    def classes(self) -> int:
        return self.f.size // len(self.f)


class ExpansionPoint(NamedTuple):
    """Where the likelihood is expanded into sites: running moments of u and f over warm-up."""

    u: Array
    mean: Array  # of f
    variance: Array

    def adapted(self, position: Position, clock: Clock) -> "ExpansionPoint":
        weight = 4 / (clock.iteration + 12.0)  # iteration t weighs as t³: the start is forgotten
        offset = position.f - self.mean
        moved = ExpansionPoint(
            self.u + weight * (position.u - self.u),
            self.mean + weight * offset,
            (1 - weight) * (self.variance + weight * offset**2),
        )
        return choose(clock.iteration + 1 < _EXPANSION_SHARE * clock.warmup, moved, self)

    @staticmethod
    def is_new(clock: Clock) -> Array:
        """Whether what was built from this point before this iteration is out of date."""
        return clock.iteration <= _EXPANSION_SHARE * clock.warmup


def prior_variance(posterior: Posterior) -> Array:
    """The variance of f at the starting values, which sets its unit."""
    return jnp.mean(posterior.model.kernel.diagonal(posterior.X))
