"""The cavities from which a sampler's leave-one-out densities are estimated."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.censoring_draws import draw_unseen_y
from autoconj.likelihood.observations import WEIGHT, is_censored


def has_cavities(model: GP, data: Dataset) -> bool:
    """Whether `cavities_given_omega` applies. The copies of a weighted row share one site."""
    is_augmented = any(each.is_super_gaussian for each in model.likelihood.conditionals)
    return is_augmented and WEIGHT not in data.obs


@jax.jit
def cavities_given_omega(
    model: GP, X: Array, obs: dict[str, Array], f: Array, seed: int
) -> tuple[Array, Array]:
    """Each row's mean and variance given the other rows' ω and y, which are drawn given `f`.

    Integrating a latent out like this keeps importance weights nearly even. That is done for the
    first super-Gaussian one, and any others stay at their draws.
    """
    whole: Any = model.likelihood
    place = [each.is_super_gaussian for each in whole.conditionals].index(True)
    likelihood, obs = whole.given_others(place, obs, f)
    own, key = f[:, place] if f.ndim == 2 else f, jax.random.key(seed)
    if is_censored(obs):
        key, y_key = jax.random.split(key)
        obs = draw_unseen_y(likelihood, y_key, obs, own)
    omega = likelihood.sample_omega(key, obs, likelihood.squared_tilt(obs, own))
    prior, sites = model.for_latent(place), likelihood.sites(obs, omega)
    mean, variance, _ = condition_dense(prior.covariance(X), prior.mean(X), sites).cavities()
    if f.ndim == 1:
        return mean, variance
    return f.at[:, place].set(mean), jnp.zeros_like(f).at[:, place].set(variance)
