"""Elliptical slice sampling (Murray, Adams and MacKay, 2010): no step size and no rejection."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.transitions import Point, elliptical_slice


class EllipticalSlice(LatentOperator):
    """Slices along the ellipse through f and a draw from the prior."""

    def move(
        self, key: Array, target: LatentTarget, prepared: Any, step: Array
    ) -> tuple[Array, Array, int]:
        position = target.position

        def at(f: Array) -> Point:
            return Point(f, target.log_likelihood(f))

        def update(key: Array, point: Point, deviation: Array) -> tuple[Point, Array]:
            moved, _ = elliptical_slice(key, at, point, position.mean, deviation)
            return moved, jnp.any(moved.position != point.position).astype(float)

        draw_key, move_key = jax.random.split(key)
        _, deviations = self.prior_draws(draw_key, position)
        last, rate = self.repeat(update, at(position.f), move_key, deviations)
        return last.position, rate, 0
