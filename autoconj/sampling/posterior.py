"""The distribution that every sampler draws from."""

from typing import Any

import equinox as eqx
from jax import Array

from autoconj.gp.free import FreeParameters


class Posterior(eqx.Module):
    """p(u, f | y): a started model and its data. u holds the learned parameters, unconstrained."""

    free: FreeParameters
    X: Any
    obs: dict[str, Any]

    def likelihood(self, u: Array) -> Any:
        """The likelihood with its parameters set from u."""
        return self.free.model_at(u).likelihood

    def log_likelihood(self, u: Array, f: Array) -> Array:
        """log p(y | f), for each f along any leading axes."""
        return self.likelihood(u).log_density(self.obs, f).sum(-1)

    def mean(self, u: Array) -> Array:
        """The prior mean of f at the rows."""
        return self.free.model_at(u).mean(self.X)

    def covariance(self, u: Array) -> Array:
        """K, the prior covariance of f at the rows."""
        return self.free.model_at(u).covariance(self.X)
