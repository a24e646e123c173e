"""A square root of the posterior covariance that Gaussian sites imply, at one factorisation.

With f = mean + L·ν, Z = LᵀΛ^½ and U·Uᵀ = I + Λ^½ K Λ^½, the sites give ν the covariance
(I + Z·Zᵀ)⁻¹ = T·Tᵀ, where T = I − Z·U⁻ᵀ(U + I)⁻¹Zᵀ. Multiplying out shows that
T⁻¹ = I + Z(U + I)⁻ᵀZᵀ and |T| = 1/|U|, so both directions take O(n²) and K is never inverted.
Vectors are (n,), or (n, columns) for several classes or importance samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.gp.linalg import half_log_determinant, solve_factored
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.sites import Sites


def by_row(scale: Array, values: Array) -> Array:
    """Each row of `values` times its element of `scale`."""
    return (scale * values.T).T


class Whitening(NamedTuple):
    """T, for the prior factor L that each method is given."""

    root: Array  # Λ^½
    factor: Array  # U

    @classmethod
    def of(cls, covariance: Array, precision: Array) -> "Whitening":
        zeros = jnp.zeros_like(precision)
        conditioned = condition_dense(covariance, zeros, Sites(precision, zeros))
        return cls(conditioned.root_precision, conditioned.factor)

    def observed(self, prior_factor: Array, white: Array) -> Array:
        """Zᵀν: what the sites would read, in units of their noise."""
        return by_row(self.root, prior_factor @ white)

    def _spread(self, prior_factor: Array, readings: Array) -> Array:
        return (by_row(self.root, readings).T @ prior_factor).T

    def _shifted_factor(self) -> Array:
        return self.factor + jnp.eye(len(self.root))

    def centre(self, prior_factor: Array, readings: Array) -> Array:
        """The mean of ν when the sites read `readings`."""
        return self._spread(prior_factor, solve_factored(self.factor, readings))

    def unwhitened(self, prior_factor: Array, z: Array, readings: Array | None = None) -> Array:
        """ν = T·z, plus the centre for `readings` if there are any."""
        seen = self.observed(prior_factor, z)
        inner = -solve_triangular(self._shifted_factor(), seen, lower=True)
        if readings is not None:
            inner += solve_triangular(self.factor, readings, lower=True)
        outer = solve_triangular(self.factor, inner, lower=True, trans="T")
        return z + self._spread(prior_factor, outer)

    def whitened(self, prior_factor: Array, white: Array, readings: Array | None = None) -> Array:
        """The z that `unwhitened` maps to ν."""
        if readings is not None:
            white = white - self.centre(prior_factor, readings)
        seen = self.observed(prior_factor, white)
        inner = solve_triangular(self._shifted_factor(), seen, lower=True, trans="T")
        return white + self._spread(prior_factor, inner)

    def log_jacobian(self) -> Array:
        """log |∂ν/∂z| for one column."""
        return -half_log_determinant(self.factor)
