"""What SURR, the fixed reparameterisations, PM and KHR share: f moves with a guide.

A guide is a Gaussian approximation to p(f | y, parameters).
It follows the likelihood's parameters too, so all parameters move as one block.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array

from autoconj.sampling.reference.hyper.base import DERIVATIVE_OPS, Conditional
from autoconj.sampling.reference.position import Guide, Position
from autoconj.sampling.reference.schemes.base import Context, Scheme, Updated
from autoconj.sampling.reference.site_rules import SiteRule
from autoconj.sampling.transitions import Point


def guide_of(position: Position) -> Guide:
    assert position.guide is not None, "a guided scheme keeps its position's guide"
    return position.guide


class Guided(Scheme):
    """A scheme whose positions carry the guide that `rule` chooses."""

    rule: SiteRule
    label: ClassVar[str] = "hyper"

    def apply(self, key: Array, context: Context, position: Position, tuning: Any) -> Updated:
        position, cost = self.refreshed(context, position)
        updated = self.update(key, context, position, tuning)
        return updated._replace(cubic_ops=updated.cubic_ops + cost)

    def refreshed(self, context: Context, position: Position) -> tuple[Position, Array | int]:
        """The position with the guide that `rule` now gives it, and the cost of renewing that."""
        posterior, expansion, clock = context
        stale = expansion.is_new(clock) if self.rule.uses_expansion else clock.iteration == 0
        renewed = jax.lax.cond(
            stale,
            lambda: self.rule.guided(posterior, position.u, position.f, expansion),
            lambda: position,
        )
        return renewed, stale * renewed.cubic_ops

    def conditional_from(
        self, context: Context, current: Point, point: Callable[[Position], Point]
    ) -> Conditional:
        """The conditional in which `point` fills in f and the density at each new guide."""
        posterior, expansion, _ = context
        position = current.extra

        def target(u: Array) -> Point:
            return point(self.rule.guided(posterior, u, position.f, expansion))

        def metric(point: Point) -> Array:
            at = point.extra
            from_data = self.gaussian_metric(posterior, at) + self.likelihood_metric(context, at.u)
            return from_data + self.prior_metric(posterior, at.u)

        on_block = self.along_block(posterior, position.u, target)
        return Conditional(current, on_block, metric, 2 * DERIVATIVE_OPS, len(current.position) + 1)


def log_joint(context: Context, at: Position, white: Array) -> Array:
    """log p(y, z | parameters), where z is ν whitened by the guide and `at.f` is its f."""
    jacobian = at.classes * guide_of(at).whitening.log_jacobian()
    return context.posterior.log_likelihood(at.u, at.f) - 0.5 * (white**2).sum() + jacobian
