"""Conditioning a full GP on Gaussian sites, through one factor of B = I + Λ^½ K Λ^½."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.linalg import (
    cholesky,
    half_log_determinant,
    inverse_factor,
    inverse_from_factor,
    solve_factored,
)
from autoconj.gp.posterior import GaussianPosterior
from autoconj.likelihood.sites import Sites

# Sites with λ·k(x, x) below this are never divided by: λ may be 0.
_WEAK = 1e-4
_SINGLE_PRECISION_LIMIT = 1e5


class Conditioned(NamedTuple):
    """N(prior_mean, K) times sites, normalised. Vectors are (n,) and matrices (n, n)."""

    covariance: Array  # the prior's K
    root_precision: Array  # Λ^½
    factor: Array  # the lower Cholesky factor of B
    weights: Array  # α = K⁻¹(mean − prior_mean), found without inverting K
    mean: Array
    complexity: Array  # log evidence = Σ log site(mean) − complexity

    def variances(self) -> Array:
        """The posterior variance at each row."""
        prior, root = jnp.diagonal(self.covariance), self.root_precision
        inverse = inverse_factor(self.factor)
        from_prior = prior - jnp.sum(((inverse * root) @ self.covariance) ** 2, axis=0)
        # Under a strong site that difference cancels, while (1 − B⁻¹ᵢᵢ)/λ does not.
        strong = root**2 * prior > 1
        from_site = (1 - jnp.sum(inverse**2, axis=0)) / jnp.where(strong, root**2, 1)
        return jnp.maximum(jnp.where(strong, from_site, from_prior), 0)

    def draw(self, key: Array, prior_factor: Array) -> Array:
        """A draw of f, given the Cholesky factor of K. It costs O(n²)."""
        return self.mean + self.deviation(jax.random.normal(key, (2, len(self.mean))), prior_factor)

    def deviation(self, noise: Array, prior_factor: Array) -> Array:
        """f − mean, from standard normal `noise` (2, n): a prior draw, corrected by the sites."""
        prior_draw, root = prior_factor @ noise[0], self.root_precision
        correction = root * solve_factored(self.factor, root * prior_draw + noise[1])
        return prior_draw - self.covariance @ correction

    def evidence_gradient(self, rough: bool = False) -> Array:
        """∂ log evidence / ∂K with the sites held; for the prior mean it is `weights`.

        `rough` allows float32 for the inverse, at twice the speed, where it keeps two digits.
        """
        inverse = _rough_inverse(self.factor) if rough else inverse_from_factor(self.factor)
        scaled = jnp.outer(self.root_precision, self.root_precision)
        outer = jnp.outer(self.weights, self.weights)
        return 0.5 * (outer - scaled * inverse)

    def posterior(self, X: Array | NDArray) -> GaussianPosterior:
        """The posterior at any input, given the training inputs."""
        shrink = inverse_factor(self.factor) * self.root_precision
        return GaussianPosterior(X, self.weights, shrink, jnp.zeros((0, len(X))))


def _rough_inverse(factor: Array) -> Array:
    def in_single() -> Array:
        return inverse_from_factor(factor.astype(jnp.float32)).astype(factor.dtype)

    # B's eigenvalues are at least 1, so its trace bounds its condition number.
    well_conditioned = jnp.sum(factor**2) < _SINGLE_PRECISION_LIMIT
    return jax.lax.cond(well_conditioned, in_single, lambda: inverse_from_factor(factor))


def condition(covariance: Array, prior_mean: Array, sites: Sites) -> Conditioned:
    """Condition N(prior_mean, covariance) on sites whose precisions are at least 0."""
    root = jnp.sqrt(sites.precision)
    factor = cholesky(root[:, None] * covariance * root + jnp.eye(len(root)))
    shift = sites.shift - sites.precision * prior_mean
    # α = Λ^½ B⁻¹ Λ^-½ η fails as λ → 0, and α = η − Λ^½ B⁻¹ Λ^½ K η cancels as λ → ∞.
    # α is linear in η, so each site takes the form that suits it.
    weak = sites.precision * jnp.diagonal(covariance) < _WEAK
    weak_shift = jnp.where(weak, shift, 0)
    right = (shift - weak_shift) / jnp.where(weak, 1, root) - root * (covariance @ weak_shift)
    weights = weak_shift + root * solve_factored(factor, right)
    offset = covariance @ weights
    complexity = 0.5 * weights @ offset + half_log_determinant(factor)
    return Conditioned(covariance, root, factor, weights, prior_mean + offset, complexity)
