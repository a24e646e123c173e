"""Slice sampling of the parameters, one direction at a time (Murray and Adams, 2010)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, RunningCovariance
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator, Moved
from autoconj.sampling.transitions import Point, slice_along

# A bracket this many mean jumps wide covers most slices, so it needs no stepping out.
_JUMPS_A_BRACKET = 7.0


class SliceTuning(NamedTuple):
    widths: Array
    shape: RunningCovariance


class Slice(HyperOperator):
    """A sweep over directions in which the warm-up draws were uncorrelated; each has a width."""

    def initial(self, position: Array) -> SliceTuning:
        return SliceTuning(jnp.full(len(position), 2.0), RunningCovariance.initial(position))

    def move(
        self, key: Array, conditional: Conditional, tuning: SliceTuning, clock: Clock
    ) -> Moved:
        directions = (tuning.shape.factor / jnp.diagonal(tuning.shape.factor)).T

        def along(point: Point, inputs: tuple[Array, ...]) -> tuple[Point, Array]:
            key, direction, width = inputs
            moved, count = slice_along(key, conditional.target, point, width * direction)
            jump = (moved.position - point.position) @ direction / (direction @ direction)
            return moved, jnp.stack([jnp.abs(jump), count * conditional.cubic_ops(moved)])

        keys = jax.random.split(key, len(directions))
        point, rows = jax.lax.scan(along, conditional.current, (keys, directions, tuning.widths))
        jumps, costs = rows.T
        gain = jnp.where(clock.adapting, 6 / (clock.iteration + 12.0), 0)
        widths = tuning.widths + gain * (_JUMPS_A_BRACKET * jumps - tuning.widths)
        tuning = SliceTuning(widths, tuning.shape.updated(point.position, clock))
        return Moved(point, tuning, jnp.mean(jumps > 0, dtype=float), costs.sum())
