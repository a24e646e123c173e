"""The normal law that πφ tends to where log phi is too large for inversion to keep any digits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from autoconj.likelihood.base import Observations

# Inversion's rounding error grows as |log phi|, and the law's skewness falls as its square root.
# Here each costs the CDF a few millionths.
_LARGE_LOG_PHI = 1e10
# ω then varies by about 1/√|log phi| of its mean. If by more than this, phi has only levelled off.
_WIDEST = 1e-2


class NormalLimit(NamedTuple):
    """The law of ω − shift for n rows, in those rows where it `applies`."""

    applies: Array
    mean: Array
    deviation: Array

    @classmethod
    def of(
        cls, likelihood: Any, obs: Observations, r: Array, shift: Array, log_phi: Array
    ) -> "NormalLimit":
        """`log_phi` is the logarithm of the transform of ω − `shift`, at r."""
        mean, variance = (likelihood.cumulant(obs, r, order) for order in (1, 2))
        deviation = jnp.sqrt(jnp.maximum(variance, (jnp.finfo(float).eps * mean) ** 2))
        applies = (jnp.abs(log_phi) > _LARGE_LOG_PHI) & (deviation < _WIDEST * mean)
        return cls(applies, mean - shift, deviation)

    def cdf(self, x: Array) -> Array:
        return norm.cdf(x, self.mean, self.deviation)

    def pdf(self, x: Array) -> Array:
        return norm.pdf(x, self.mean, self.deviation)

    def ppf(self, u: Array) -> Array:
        return norm.ppf(u, self.mean, self.deviation)
