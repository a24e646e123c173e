"""Neal's two Metropolis-Hastings updates of f, whose steps are draws from the prior."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.transitions import Point, metropolis


class PriorWalk(LatentOperator):
    """MH v1: f′ = f + α·z, with z ~ N(0, K)."""

    target_acceptance: ClassVar[float] = 0.25  # near the best for a walk in many dimensions

    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        def at(f: Array, white: Array) -> Point:
            return Point(f, target.log_likelihood(f) - 0.5 * (white**2).sum(), white)

        def update(key: Array, point: Point, white: Array, draw: Array) -> tuple[Point, Array]:
            proposal = at(point.position + step * draw, point.extra + step * white)
            return metropolis(key, point, proposal)

        draw_key, move_key = jax.random.split(key)
        first = at(target.position.f, target.position.white())
        draws = self.prior_draws(draw_key, target.position)
        last, rate = self.repeat(update, first, move_key, *draws)
        return last.position, rate, 0


class PriorAutoregression(LatentOperator):
    """MH v2: f′ = √(1 − α²)·f + α·z about the mean. The prior drops out of its ratio."""

    target_acceptance: ClassVar[float] = 0.25  # near the best for a walk in many dimensions

    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        mean, share = target.position.mean, jnp.minimum(step, 1.0)

        def at(f: Array) -> Point:
            return Point(f, target.log_likelihood(f))

        def update(key: Array, point: Point, draw: Array) -> tuple[Point, Array]:
            kept = jnp.sqrt(1 - share**2) * (point.position - mean)
            return metropolis(key, point, at(mean + kept + share * draw))

        draw_key, move_key = jax.random.split(key)
        _, draws = self.prior_draws(draw_key, target.position)
        last, rate = self.repeat(update, at(target.position.f), move_key, draws)
        return last.position, rate, 0
