"""Hamiltonian Monte Carlo on f, with the three masses of Filippone, Zhong and Girolami (2013).

A mass M is the identity mass in coordinates z with f = M^-½·z, so each variant only states its z.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.position import prior_variance
from autoconj.sampling.reference.site_rules import sites_near
from autoconj.sampling.reference.trajectory import TARGET_ACCEPTANCE, random_trajectory
from autoconj.sampling.reference.whitening import Whitening
from autoconj.sampling.transitions import Point, hamiltonian

# The current z, and the map from any z to its log density and its f.
Coordinates = tuple[Array, Callable[[Array], tuple[Array, Array]]]


class _ScaledIdentity(NamedTuple):
    """Multiplies as step·I does, in O(n)."""

    step: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.step * vector

    def __rmatmul__(self, vector: Array) -> Array:
        return self @ vector


class _Hamiltonian(LatentOperator):
    leapfrog_steps: int
    target_acceptance: ClassVar[float] = TARGET_ACCEPTANCE

    @abc.abstractmethod
    def coordinates(self, target: LatentTarget, prepared: Any) -> Coordinates: ...

    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        first, density = self.coordinates(target, prepared)

        def at(z: Array) -> Point:
            (value, f), gradient = jax.value_and_grad(density, has_aux=True)(z.reshape(first.shape))
            return Point(z, value, f, gradient.ravel())

        def update(key: Array, point: Point) -> tuple[Point, Array]:
            length_key, move_key = jax.random.split(key)
            size, count = random_trajectory(length_key, step, self.leapfrog_steps)
            scale: Any = _ScaledIdentity(size)
            return hamiltonian(move_key, at, point, scale, count)

        last, rate = self.repeat(update, at(first.ravel())._replace(extra=target.position.f), key)
        return last.extra, rate, 0


class IdentityMass(_Hamiltonian):
    """Plain HMC, with f in units of its prior deviation."""

    def coordinates(self, target: LatentTarget, prepared: Any) -> Coordinates:
        position, unit = target.position, jnp.sqrt(prior_variance(target.posterior))

        def density(z: Array) -> tuple[Array, Array]:
            f = position.mean + unit * z
            return target.log_likelihood(f) - 0.5 * (position._replace(f=f).white() ** 2).sum(), f

        return (position.f - position.mean) / unit, density


class PriorMass(_Hamiltonian):
    """HMC v2: M = K⁻¹."""

    def coordinates(self, target: LatentTarget, prepared: Any) -> Coordinates:
        return target.position.white(), target.log_posterior


class PosteriorMass(_Hamiltonian):
    """HMC v1: M = K⁻¹ + C, where C is the likelihood's curvature where warm-up found f."""

    def prepare(self, target: LatentTarget) -> tuple[Whitening, int]:
        sites = sites_near(
            target.likelihood, target.posterior.obs, target.expansion.mean, target.expansion
        )
        return Whitening.of(target.covariance(), sites.precision), 1

    def coordinates(self, target: LatentTarget, prepared: Whitening) -> Coordinates:
        factor = target.position.factor
        first = prepared.whitened(factor, target.position.white())
        return first, lambda z: target.log_posterior(prepared.unwhitened(factor, z))
