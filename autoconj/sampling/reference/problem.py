"""What the classic samplers work on: the model with its data, and a chain's place in it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.gp.linalg import cholesky
from autoconj.gp.parameters.free import FreeParameters
from autoconj.likelihood.sites import Sites
from autoconj.sampling.adaptation import Clock, choose
from autoconj.sampling.reference.whitening import Whitening, by_row

# A site this weak, relative to the prior's precision, stands in for no site: the papers' "large
# value" of the surrogate noise.
_WEAKEST_SITE = 1e-8
# The anchor stops moving here, so that step sizes can settle on what is built from it.
_ANCHOR_SHARE = 0.7


class Guide(NamedTuple):
    """A Gaussian approximation to p(f | y, parameters): the prior conditioned on sites."""

    whitening: Whitening
    readings: Array  # the sites' centres less the prior mean, in units of their noise
    log_evidence: Array  # Laplace's or EP's, if they chose the sites


class Position(NamedTuple):
    """Parameters and latent values, with the factorisations that belong to them."""

    u: Array
    f: Array  # (n,) or (n, K)
    mean: Array
    factor: Array  # L, with L·Lᵀ = K
    cubic_ops: Array  # what those factorisations took
    guide: Guide | None = None

    def white(self) -> Array:
        """ν = L⁻¹(f − mean)."""
        return solve_triangular(self.factor, self.f - self.mean, lower=True)

    def latents(self, white: Array) -> Array:
        """f = mean + L·ν."""
        return self.mean + self.factor @ white

    @property
    def classes(self) -> int:
        return self.f.size // len(self.f)


class Anchor(NamedTuple):
    """Where warm-up has found the posterior: running moments, with weights that grow in time."""

    u: Array
    mean: Array  # of f
    variance: Array

    def adapted(self, position: Position, clock: Clock) -> "Anchor":
        weight = 4 / (clock.iteration + 12.0)
        offset = position.f - self.mean
        moved = Anchor(
            self.u + weight * (position.u - self.u),
            self.mean + weight * offset,
            (1 - weight) * (self.variance + weight * offset**2),
        )
        return choose(clock.iteration + 1 < _ANCHOR_SHARE * clock.warmup, moved, self)

    @staticmethod
    def is_new(clock: Clock) -> Array:
        """Whether what was built from the anchor before this iteration is out of date."""
        return clock.iteration <= _ANCHOR_SHARE * clock.warmup


class Problem(eqx.Module):
    """A started model and its data."""

    free: FreeParameters
    X: Any
    obs: dict[str, Any]

    def prior_variance(self) -> Array:
        """The variance of f at the starting values, which sets its unit."""
        return jnp.mean(self.free.model.kernel.diagonal(self.X))

    def log_likelihood(self, u: Array, f: Array) -> Array:
        """log p(y | f), for each f along any leading axes."""
        return self.free.model_at(u).likelihood.log_density(self.obs, f).sum(-1)

    def factorised(self, u: Array, f: Array) -> tuple[Position, Array]:
        """The position (u, f), and its prior covariance."""
        model = self.free.model_at(u)
        covariance = model.covariance(self.X)
        return Position(u, f, model.mean(self.X), cholesky(covariance), jnp.ones(())), covariance

    def guide(
        self, covariance: Array, mean: Array, sites: Sites, log_evidence: Array | float
    ) -> Guide:
        """The prior conditioned on `sites`. Classes share one precision a row."""
        precision = jnp.maximum(sites.precision, _WEAKEST_SITE / self.prior_variance())
        whitening = Whitening.of(covariance, precision)
        readings = by_row(1 / whitening.root, sites.shift - by_row(sites.precision, mean))
        return Guide(whitening, readings, jnp.asarray(log_evidence, float))
