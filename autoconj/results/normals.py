"""Gaussian algebra that results of both kinds need."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from autoconj.gp.model import GP
from autoconj.gp.posterior import GaussianPosterior


def correlated_noise(covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, n) draws from N(0, covariance). Pivoting needs no jitter: equal rows stay equal."""
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
    root = np.tril(factor)[np.argsort(pivots), :rank]
    return rng.standard_normal((count, rank)) @ root.T


def training_beliefs(model: GP, posterior: GaussianPosterior, gram: Array) -> tuple[Array, ...]:
    """f's mean and variance at a dense posterior's own inputs, then both without each row's site.

    Unlike a prediction at the same inputs, this keeps what was learnt of a row's white noise.
    """
    removed, added = posterior.shrink @ gram, posterior.spread @ gram
    mean = model.mean(posterior.inputs) + gram @ posterior.weights
    variance = jnp.maximum(jnp.diagonal(gram) - (removed**2).sum(0) + (added**2).sum(-2), 0).T
    leverage = ((removed * posterior.shrink).sum(0) - (added * posterior.spread).sum(-2)).T
    cavity_variance = variance / jnp.maximum(1 - leverage, 1e-14)
    return mean, variance, mean - cavity_variance * posterior.weights, cavity_variance
