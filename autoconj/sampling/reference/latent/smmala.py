"""Simplified manifold MALA on f (Girolami and Calderhead, 2011), with the metric K⁻¹ + R(f).

The papers derive the Fisher information R by hand for each likelihood. Here it is the curvature
averaged about f, which any likelihood has, kinks included.
"""

from typing import Any, ClassVar

import jax
from jax import Array

from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.site_rules import sites_near
from autoconj.sampling.reference.whitening import Whitening
from autoconj.sampling.transitions import Point, metropolis


class LatentSmmala(LatentOperator):
    """Langevin proposals on ν = L⁻¹(f − mean). Each takes one factorisation."""

    target_acceptance: ClassVar[float] = 0.57  # the best rate for Langevin proposals

    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        position, covariance, factor = target.position, target.covariance(), target.position.factor

        def at(white: Array) -> Point:
            (value, f), gradient = jax.value_and_grad(target.log_posterior, has_aux=True)(white)
            sites = sites_near(target.likelihood, target.posterior.obs, f, target.expansion)
            metric = Whitening.of(covariance, sites.precision)
            natural = gradient - metric.centre(factor, metric.observed(factor, gradient))
            return Point(white, value, (f, metric, white + step**2 / 2 * natural))

        def log_proposal(start: Point, end: Point) -> Array:
            _, metric, drifted = start.extra
            jump = (end.position - drifted) / step
            squared = (jump**2).sum() + (metric.observed(factor, jump) ** 2).sum()
            return -0.5 * squared - position.classes * metric.log_jacobian()

        def update(key: Array, point: Point) -> tuple[Point, Array]:
            noise_key, accept_key = jax.random.split(key)
            _, metric, drifted = point.extra
            noise = jax.random.normal(noise_key, drifted.shape)
            proposal = at(drifted + step * metric.unwhitened(factor, noise))
            correction = log_proposal(proposal, point) - log_proposal(point, proposal)
            return metropolis(accept_key, point, proposal, correction)

        last, rate = self.repeat(update, at(position.white()), key)
        return last.extra[0], rate, self.steps + 1
