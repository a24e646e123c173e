"""The Laplace transform of πφ, phi(r + s)/phi(r), as a sum of pieces that invert well.

With phi(r) = Σ weight_j · exp(−delay_j·r) · piece_j(r), each atom, jump or edge of the law sits at
the origin of a piece, where inversion is exact. A phi with no such structure is its own one piece.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from autoconj.likelihood.base import Observations
from autoconj.likelihood.quadrature import bisect
from autoconj.likelihood.tilted.normal_limit import NormalLimit

LogPiece = Callable[[Observations, Array], Array]

SPLIT_FAMILIES = ("pieces", "signed_pieces")
# What is left of a transform this far out is mass below ω = 1e-100, and counts as an atom.
FAR = 1e100


def stack_rows(values: tuple[Array | float, ...], r: Array) -> Array:
    """Scalars or (n,) arrays as one (len(values), n) array."""
    return jnp.stack([value + jnp.zeros_like(r) for value in values])


class Transform:
    """The pieces of the law of ω − `shift` for n rows. Arrays are (pieces, n); built under a trace.

    `log_scales` normalises each piece, and `atoms` is the mass that it has exactly at its delay.
    """

    def __init__(self, likelihood: Any, obs: Observations, r: Array) -> None:
        self.likelihood, self.obs, self.r = likelihood, obs, r
        self.is_signed = likelihood.family == "signed_pieces"
        self.log_pieces: list[LogPiece] = [self.likelihood.log_phi]
        weights, delays = jnp.ones((1, len(r))), jnp.zeros((1, len(r)))
        if likelihood.family in SPLIT_FAMILIES:
            arguments = likelihood.family_arguments(obs)
            weights, delays = (stack_rows(arguments[name], r) for name in ("weights", "delays"))
            self.log_pieces = [partial(likelihood.log_piece, j) for j in range(len(weights))]
        self.shift = delays.min(0)
        self.delays, self.signs = delays - self.shift, jnp.sign(weights)
        self._log_weights = jnp.log(jnp.abs(weights))
        self._log_mass = self._log_shifted(r)
        self.log_scales = self._log_weights - self.delays * r - self._log_mass
        limits = self.log_values(jnp.full_like(self.delays, FAR))
        atoms = self.signs * jnp.exp(jnp.nan_to_num(self.log_scales + limits, nan=-jnp.inf))
        self.normal = NormalLimit.of(likelihood, obs, r, self.shift, self._log_mass)
        self.atoms = jnp.where(self.normal.applies, 0.0, atoms)
        self.atom_places = self.delays
        if self.is_signed:
            self._append_whole()

    def _append_whole(self) -> None:
        """Far beyond the last delay signed pieces cancel, but phi as a whole inverts well."""
        self.log_pieces = [*self.log_pieces, self.likelihood.log_phi]
        self.delays = jnp.concatenate([self.delays, -self.shift[None]])
        self.signs = jnp.concatenate([self.signs, jnp.ones_like(self.signs[:1])])
        log_scale = self.shift * self.r - self._log_mass
        self.log_scales = jnp.concatenate([self.log_scales, log_scale[None]])

    def in_use(self, x: Array) -> Array:
        """Which pieces make up the CDF at x."""
        if not self.is_signed:
            return jnp.ones(self.delays.shape, bool)
        is_whole = jnp.arange(len(self.delays))[:, None] == len(self.delays) - 1
        return is_whole == (x > 4 * self.delays.max(0))

    def log_values(self, s: Array) -> Array:
        """log piece_j(s[j]) for real s."""
        pairs = zip(self.log_pieces, s, strict=False)
        return stack_rows(tuple(log_piece(self.obs, own) for log_piece, own in pairs), self.r)

    def _log_shifted(self, s: Array) -> Array:
        """log phi(s) + shift·s. Where those two would cancel it comes from the pieces."""
        whole = self.likelihood.log_phi(self.obs, s) + self.shift * s
        if self.likelihood.family not in SPLIT_FAMILIES:
            return whole
        count = len(self._log_weights)
        terms = self.log_values(jnp.stack([s] * count)) - self.delays[:count] * s
        summed = logsumexp(self._log_weights + terms, axis=0, b=self.signs[:count])
        return jnp.where(self.shift * s > 100, summed, whole)

    def typical(self) -> Array:
        """A value of ω − shift in the bulk of the law. Unlike the mean, it is always finite."""
        lowest = jnp.where(self.atom_places == 0, self.atoms, 0.0).sum(0)

        def decay(t: Array) -> Array:
            transform = jnp.exp(self._log_shifted(self.r + t) - self._log_mass)
            return -jnp.log(jnp.maximum((transform - lowest) / (1 - lowest), 1e-300))

        t = jnp.exp(bisect(lambda x: decay(jnp.exp(x)) < 1, jnp.log1p(self.r), 80.0, 8))
        return decay(t) / t

    def origins(self, log_negligible: float) -> tuple[Array, Array]:
        """For each piece, a point with negligible mass below it, and the decay length there.

        Chernoff's bound gives it. Counting ω from there makes a narrow law as easy as a wide one.
        """

        def bound(t: Array) -> Array:
            return (log_negligible - self.log_scales - self.log_values(self.r + t)) / t

        def rises(x: Array) -> Array:
            return bound(jnp.exp(x) * 1.1) > bound(jnp.exp(x) / 1.1)

        t = jnp.exp(bisect(rises, jnp.log1p(self.r) + jnp.zeros_like(self.delays), 80.0, 9))
        origin = bound(t)
        return jnp.where(origin > 0, origin, 0.0), jnp.where(origin > 0, 1 / t, 0.0)
