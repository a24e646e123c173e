"""Conditioning a GP on Gaussian sites through M inducing points. All of it is traceable.

With W·k(Z, Z)·Wᵀ = I, the whitened values v = W·(f(Z) − mean(Z)) have the prior N(0, I), and a row
x sees them through its features a = W·k(Z, x). With K latent functions, whatever belongs to one of
them has a first axis of length K.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from autoconj.gp.kernels import Kernel
from autoconj.gp.linalg import inverse_root, product
from autoconj.gp.solvers import FactoredPredictor


class Projection(NamedTuple):
    """The part of q(v) = N(m, S) that rows need."""

    whitener: Array  # W, (M, M)
    mean: Array  # m, (M,)
    reducer: Array  # Wᵀ(I − S), (M, M)

    def marginals(self, cross: Array) -> tuple[Array, Array, Array, Array]:
        """From k(X, Z), in its dtype: the features, what q adds to each row's prior mean, what it
        takes from each prior variance, and half the derivative of that last in k(X, Z).
        """
        whitener, mean, reducer = (matrix.astype(cross.dtype) for matrix in self)
        features = product(cross, whitener.T)
        half_slope = product(features, reducer.mT)
        return features, product(mean, features.T), jnp.sum(cross * half_slope, -1), half_slope


class Belief(NamedTuple):
    """q(v) = N(m, S), proportional to the prior times exp(shiftᵀv − ½·vᵀ·curvature·v)."""

    curvature: Array  # (M, M)
    shift: Array  # (M,)
    root: Array  # lower triangular, with S = rootᵀ·root
    projection: Projection
    divergence: Array  # KL(q ‖ prior)

    def times_covariance(self, vector: Array) -> Array:
        return jnp.vecmat(jnp.matvec(self.root, vector), self.root)

    def posterior(self, inducing: Array) -> FactoredPredictor:
        """Operators only, so a belief held in NumPy compiles nothing."""
        whitener, mean, _ = self.projection
        return FactoredPredictor(inducing, (mean @ whitener).T, whitener, self.root @ whitener)


def inducing_covariances(
    kernel: Kernel, old: Array, new: Array, jitter: Array
) -> tuple[Array, Array]:
    """k(new, new) and k(old, new) for inducing points that moved, each with its own small noise."""
    size = len(new)
    nugget = (jitter * jnp.mean(kernel.diagonal(new)) + 1e-300) * jnp.eye(size)
    both = kernel.cross(jnp.concatenate([new, old]), new)
    # Not by broadcasting: its gradient, a sum over an axis of 2, is very slow on several threads.
    return both[:size] + nugget, both[size:] + nugget


def believe(whitener: Array, curvature: Array, shift: Array) -> Belief:
    """Condition the prior on the data's natural parameters. NaN if no Gaussian has them."""
    identity = jnp.eye(len(whitener))
    curvature = (curvature + curvature.mT) / 2
    root = inverse_root(identity + curvature)
    covariance = root.mT @ root
    mean = jnp.vecmat(jnp.matvec(root, shift), root)
    variances, pivots = (jnp.diagonal(matrix, 0, -2, -1) for matrix in (covariance, root))
    divergence = jnp.sum(variances + mean**2 - 1 - 2 * jnp.log(pivots)) / 2
    projection = Projection(whitener, mean, whitener.T @ (identity - covariance))
    return Belief(curvature, shift, root, projection, divergence)


def carry(curvature: Array, shift: Array, change: Array, offset: Array) -> tuple[Array, Array]:
    """Natural parameters that were about v, restated about v′ where v = change·v′ + offset."""
    return change.T @ curvature @ change, (shift - jnp.matvec(curvature, offset)) @ change
