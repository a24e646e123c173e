"""SURR, the surrogate data method (Murray and Adams, 2010).

Draw g ~ N(f, S), with S the sites' noise. Parameters then move while g is held, and so is z, the
latent values whitened by their posterior given g. That posterior is centred near the current f,
so poor sites slow the chain far less than they slow a fixed reparameterisation.
"""

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.reference.hyper.base import Conditional
from autoconj.sampling.reference.position import Position
from autoconj.sampling.reference.schemes.base import Context
from autoconj.sampling.reference.schemes.guided import Guided, guide_of, log_joint
from autoconj.sampling.reference.whitening import by_row
from autoconj.sampling.transitions import Point


class Surrogate(Guided):
    """All parameters on p(θ)·p(y, z, g | θ)."""

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        whitening, white = guide_of(position).whitening, position.white()
        data = position.f + by_row(1 / whitening.root, jax.random.normal(key, white.shape))

        def residuals(at: Position, fitted: Array) -> Array:
            return by_row(guide_of(at).whitening.root, data - fitted)

        def scored(at: Position, white: Array) -> Point:
            volume = at.classes * jnp.log(guide_of(at).whitening.root).sum()
            of_data = volume - 0.5 * (residuals(at, at.f) ** 2).sum()
            return self.point(context.posterior, at, log_joint(context, at, white) + of_data)

        z = whitening.whitened(position.factor, white, residuals(position, position.mean))

        def point(at: Position) -> Point:
            white = guide_of(at).whitening.unwhitened(at.factor, z, residuals(at, at.mean))
            return scored(at._replace(f=at.latents(white)), white)

        return self.conditional_from(context, scored(position, white), point)
