"""The distribution that every sampler draws from."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jax import Array

from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.latents import role_of
from autoconj.gp.model import GP, prior_at
from autoconj.gp.parameters import replaced
from autoconj.likelihood.observations import weights_of


class Posterior(eqx.Module):
    """p(u, f | y) for one latent f of a started model, given any others, which `obs` holds.

    u holds all the model's learned parameters, unconstrained.
    """

    free: FreeParameters
    X: Any
    obs: dict[str, Any]
    latent: int = eqx.field(static=True, default=0, kw_only=True)  # its place in the model

    @property
    def model(self) -> GP:
        """The model at its starting values, with this latent's kernel and mean."""
        return self.free.model.for_latent(self.latent)

    @property
    def prefix(self) -> str:
        """What the names of this latent's parameters begin with."""
        return self.model.latents[0].prefix

    def names(self, *roles: str) -> tuple[str, ...]:
        """The learned parameters of this latent's "kernel" or "mean", or of the "likelihood"."""
        own = self.model.params
        return tuple(name for name in self.free.names if name in own and role_of(name) in roles)

    def likelihood(self, u: Array | None = None) -> Any:
        """The likelihood of this latent, with its parameters set from u or else at their start."""
        model = self.free.model if u is None else self.free.model_at(u)
        return model.likelihood.conditionals[self.latent]

    def log_likelihood(self, u: Array, f: Array) -> Array:
        """log p(y | f), for each f along any leading axes. A weight is a power of its row."""
        return (weights_of(self.obs) * self.likelihood(u).log_density(self.obs, f)).sum(-1)

    def mean(self, u: Array) -> Array:
        """The prior mean of f at the rows."""
        return self.free.model_at(u).for_latent(self.latent).mean(self.X)

    def covariance(self, u: Array) -> Array:
        """K, the prior covariance of f at the rows."""
        return self.free.model_at(u).for_latent(self.latent).covariance(self.X)

    def given_others(self, latents: list[Any]) -> Self:
        """This posterior when the model's latents, in order, have these values."""
        others = dict(zip(self.free.model.likelihood.latent_names, latents, strict=True))
        del others[self.model.latents[0].name]
        return replaced(self, obs=self.obs | others)


def posteriors_of(free: FreeParameters, data: Dataset) -> list[Posterior]:
    """The posterior of each latent, with the others at their prior means."""
    places = range(len(free.model.latents))
    posteriors = [Posterior(free, data.X, data.obs, latent=place) for place in places]
    if len(posteriors) == 1:
        return posteriors
    means = [np.asarray(prior_at(posterior.model, data.X)[0]) for posterior in posteriors]
    return [posterior.given_others(means) for posterior in posteriors]
