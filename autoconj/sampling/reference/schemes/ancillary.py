"""AA, the ancillary augmentation: parameters given the whitened values ν = L⁻¹(f − mean)."""

from typing import ClassVar

import jax
from jax import Array

from autoconj.sampling.moves import Point
from autoconj.sampling.reference.hyper.base import DERIVATIVE_OPS, Conditional
from autoconj.sampling.reference.problem import Position
from autoconj.sampling.reference.schemes.base import Context, Scheme
from autoconj.sampling.reference.site_rules import sites_near
from autoconj.sampling.reference.whitening import by_row


class Ancillary(Scheme):
    """Kernel and mean parameters on p(θ)·p(y | mean + L·ν); f moves with them."""

    label: ClassVar[str] = "aa"

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        problem, anchor, _ = context
        white = position.white()

        def point(at: Position) -> Point:
            return self.point(problem, at, problem.log_likelihood(at.u, at.f))

        def target(u: Array) -> Point:
            at, _ = problem.factorised(u, position.f)
            return point(at._replace(f=at.latents(white)))

        on_block = self.along_block(problem, position.u, target)

        def metric(point: Point) -> Array:
            at, size = point.extra, len(point.position)
            slopes = jax.jacfwd(lambda block: on_block(block).extra.f)(point.position)
            likelihood = problem.free.model_at(at.u).likelihood
            weighted = by_row(sites_near(likelihood, problem.obs, at.f, anchor).precision, slopes)
            information = slopes.reshape(-1, size).T @ weighted.reshape(-1, size)
            return information + self.prior_metric(problem, at.u)

        current = point(position)
        metric_ops = DERIVATIVE_OPS * len(current.position)
        return Conditional(current, on_block, metric, DERIVATIVE_OPS, metric_ops)
