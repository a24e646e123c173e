"""A fixed reparameterisation (Christensen, Roberts and Sköld, 2006): post-site and post-taylor.

Parameters move while z, the latent values whitened by the guide, is held. With a Gaussian
likelihood z is independent of them, and this is the same as integrating f out.
"""

from jax import Array

from autoconj.sampling.reference.hyper.base import Conditional
from autoconj.sampling.reference.position import Position
from autoconj.sampling.reference.schemes.base import Context
from autoconj.sampling.reference.schemes.guided import Guided, guide_of, log_joint
from autoconj.sampling.transitions import Point


class FixedReparameterisation(Guided):
    """All parameters on p(θ)·p(y, z | θ)."""

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        whitening, readings, _ = guide_of(position)
        white = position.white()
        z = whitening.whitened(position.factor, white, readings)

        def point(at: Position) -> Point:
            whitening, readings, _ = guide_of(at)
            white = whitening.unwhitened(at.factor, z, readings)
            at = at._replace(f=at.latents(white))
            return self.point(context.posterior, at, log_joint(context, at, white))

        current = self.point(context.posterior, position, log_joint(context, position, white))
        return self.conditional_from(context, current, point)
