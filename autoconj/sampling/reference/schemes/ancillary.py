"""AA, the ancillary augmentation: parameters given the whitened values ν = L⁻¹(f − mean)."""

from typing import ClassVar

import jax
from jax import Array

from autoconj.sampling.reference.hyper.base import DERIVATIVE_OPS, Conditional
from autoconj.sampling.reference.position import Position
from autoconj.sampling.reference.schemes.base import Context, Scheme
from autoconj.sampling.reference.site_rules import sites_near
from autoconj.sampling.reference.whitening import by_row
from autoconj.sampling.transitions import Point


class Ancillary(Scheme):
    """Kernel and mean parameters on p(θ)·p(y | mean + L·ν); f moves with them."""

    label: ClassVar[str] = "aa"

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        posterior, expansion, _ = context
        white = position.white()

        def point(at: Position) -> Point:
            return self.point(posterior, at, posterior.log_likelihood(at.u, at.f))

        def target(u: Array) -> Point:
            at, _ = Position.at(posterior, u, position.f)
            return point(at._replace(f=at.latents(white)))

        on_block = self.along_block(posterior, position.u, target)

        def metric(point: Point) -> Array:
            at, size = point.extra, len(point.position)
            slopes = jax.jacfwd(lambda block: on_block(block).extra.f)(point.position)
            likelihood = posterior.likelihood(at.u)
            weighted = by_row(
                sites_near(likelihood, posterior.obs, at.f, expansion).precision, slopes
            )
            information = slopes.reshape(-1, size).T @ weighted.reshape(-1, size)
            return information + self.prior_metric(posterior, at.u)

        current = point(position)
        metric_ops = DERIVATIVE_OPS * len(current.position)
        return Conditional(current, on_block, metric, DERIVATIVE_OPS, metric_ops)
