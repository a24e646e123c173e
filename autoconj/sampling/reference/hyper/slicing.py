"""Slice sampling of the parameters, one direction at a time (Murray and Adams, 2010)."""

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, Tuning
from autoconj.sampling.moves import Point, slice_along
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator, Moved

# A bracket this many mean jumps wide covers most slices, so it needs no stepping out.
_JUMPS_A_BRACKET = 7.0


class Slice(HyperOperator):
    """A sweep over directions in which the warm-up draws were uncorrelated; each has a width."""

    def initial(self, position: Array) -> Tuning:
        return Tuning.initial(position, 1.0)._replace(step=jnp.full(len(position), 2.0))

    def move(self, key: Array, conditional: Conditional, tuning: Tuning, clock: Clock) -> Moved:
        directions = (tuning.factor / jnp.diagonal(tuning.factor)).T

        def along(point: Point, inputs: tuple[Array, ...]) -> tuple[Point, Array]:
            key, direction, width = inputs
            moved, count = slice_along(
                key, conditional.target, point, width * direction, step_out=False
            )
            jump = (moved.position - point.position) @ direction / (direction @ direction)
            return moved, jnp.stack([jnp.abs(jump), count * conditional.cubic_ops(moved)])

        keys = jax.random.split(key, len(directions))
        point, rows = jax.lax.scan(along, conditional.current, (keys, directions, tuning.step))
        jumps, costs = rows.T
        gain = jnp.where(clock.adapting, 6 / (clock.iteration + 12.0), 0)
        widths = tuning.step + gain * (_JUMPS_A_BRACKET * jumps - tuning.step)
        tuning = tuning.reshaped(point.position, clock)._replace(step=widths)
        return Moved(point, tuning, jnp.mean(jumps > 0, dtype=float), costs.sum())
