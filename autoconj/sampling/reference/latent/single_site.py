"""Neal's (1997) Gibbs scan: each row's latent values in turn, given all the others.

Neal draws them by adaptive rejection, which needs a log-concave likelihood. An elliptical slice
of the row's conditional takes any. The scan mixes well only when the kernel has white noise.
"""

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import inverse_from_factor
from autoconj.likelihood.observations import weights_of
from autoconj.sampling.reference.latent.base import LatentOperator, LatentTarget
from autoconj.sampling.reference.whitening import by_row
from autoconj.sampling.transitions import Point

_ATTEMPTS = 16  # each about halves the bracket, so a row almost never needs more


def _shrinking_angles(uniforms: Array) -> Array:
    """The angles (rows, attempts) that a slice tries while it fails, and last 0, which stays put.

    They do not depend on the density, so a row tries them all at once and needs no inner loop.
    """

    def shrink(bracket: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Array]:
        low, high = bracket
        angle = low + uniform * (high - low)
        return (jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)), angle

    first = 2 * jnp.pi * uniforms[0]
    _, later = jax.lax.scan(shrink, (first - 2 * jnp.pi, first), uniforms[1:])
    return jnp.vstack([first, later, jnp.zeros_like(first)]).T


class SingleSiteScan(LatentOperator):
    """One step is a scan over all rows, which takes O(n²) given K⁻¹."""

    def prepare(self, target: LatentTarget) -> tuple[Array, int]:
        return inverse_from_factor(target.position.factor), 1

    def move(
        self, key: Array, target: LatentTarget, prepared: Array, step: Array
    ) -> tuple[Array, Array, int]:
        mean, likelihood, precision = target.position.mean, target.likelihood, prepared

        def visit(offset: Array, row: tuple) -> tuple[Array, Array]:
            i, obs, cosines, sines, deviation, log_level = row
            centred = precision[i] @ offset / precision[i, i]
            tried = offset[i] + jnp.multiply.outer(cosines - 1, centred)
            tried += jnp.multiply.outer(sines, deviation)
            values = likelihood.log_density(obs, (mean[i] + tried)[:, None])
            values = (weights_of(obs) * values)[:, 0]
            found = jnp.argmax((values > values[-1] + log_level).at[-1].set(True))
            return offset.at[i].set(tried[found]), found < _ATTEMPTS

        def scan(key: Array, point: Point) -> tuple[Point, Array]:
            uniform_key, normal_key = jax.random.split(key)
            uniforms = jax.random.uniform(uniform_key, (_ATTEMPTS + 1, len(mean)))
            angles = _shrinking_angles(uniforms[1:])
            noise = jax.random.normal(normal_key, mean.shape)
            rows = (
                jnp.arange(len(mean)),
                {name: values[:, None] for name, values in target.posterior.obs.items()},
                jnp.cos(angles),
                jnp.sin(angles),
                by_row(jnp.diagonal(precision) ** -0.5, noise),
                jnp.log1p(-uniforms[0]),
            )
            offset, moved = jax.lax.scan(visit, point.position, rows)
            return point._replace(position=offset), moved.mean(dtype=float)

        last, rate = self.repeat(scan, Point(target.position.f - mean, jnp.zeros(())), key)
        return mean + last.position, rate, 0
