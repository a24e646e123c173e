"""SA, the sufficient augmentation: parameters given f."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.kernels import Product
from autoconj.gp.linalg import half_log_determinant, inverse_from_factor, solve_factored
from autoconj.gp.parameters import POSITIVE
from autoconj.gp.parameters.priors import InverseGamma
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.hyper.base import Conditional
from autoconj.sampling.reference.position import Position
from autoconj.sampling.reference.schemes.base import Context, Scheme, Update, Updated
from autoconj.sampling.transitions import Point


@jax.custom_jvp
def _log_prior_of_f(at: Position, covariance: Array | None) -> Array:
    """log N(f | mean, K). K itself serves only the derivative, which then takes one inverse."""
    return -0.5 * (at.white() ** 2).sum() - at.classes * half_log_determinant(at.factor)


@_log_prior_of_f.defjvp
def _log_prior_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    at, (change, covariance_change) = primals[0], tangents
    weights = solve_factored(at.factor, at.f - at.mean).reshape(len(at.f), -1)
    slope = 0.5 * (weights @ weights.T - at.classes * inverse_from_factor(at.factor))
    from_mean = jnp.vdot(weights, change.mean - change.f)
    return _log_prior_of_f(*primals), jnp.vdot(slope, covariance_change) + from_mean


class Sufficient(Scheme):
    """Kernel and mean parameters on p(θ)·N(f | mean, K)."""

    label: ClassVar[str] = "sa"

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        posterior = context.posterior

        def target(u: Array) -> Point:
            at, covariance = Position.at(posterior, u, position.f)
            return self.point(posterior, at, _log_prior_of_f(at, covariance))

        def metric(point: Point) -> Array:
            at = point.extra
            return self.gaussian_metric(posterior, at) + self.prior_metric(posterior, at.u)

        current = self.point(posterior, position, _log_prior_of_f(position, None))
        on_block = self.along_block(posterior, position.u, target)
        return Conditional(current, on_block, metric, 1, len(current.position) + 1)


class LikelihoodParameters(Scheme):
    """The likelihood's parameters given f, at O(n) an evaluation."""

    label: ClassVar[str] = "likelihood"

    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        posterior = context.posterior

        def target(u: Array) -> Point:
            at = position._replace(u=u)
            return self.point(posterior, at, posterior.log_likelihood(u, at.f))._replace(extra=None)

        def metric(point: Point) -> Array:
            u = self.placed(posterior, position.u, point.position)
            return self.likelihood_metric(context, u) + self.prior_metric(posterior, u)

        on_block = self.along_block(posterior, position.u, target)
        return Conditional(target(position.u), on_block, metric, 0, 0)


class ConjugateVariance(Update):
    """An exact draw of the variance `name` given f. The factor of K is only rescaled."""

    label: ClassVar[str] = "variance"
    name: str = eqx.field(static=True)

    def apply(self, key: Array, context: Context, position: Position, tuning: Any) -> Updated:
        free = context.posterior.free
        prior: Any = free.model.params[self.name].prior
        values = free.values(position.u)
        scale = prior.scale + 0.5 * values[self.name] * (position.white() ** 2).sum()
        drawn = scale / jax.random.gamma(key, prior.shape + position.f.size / 2)
        index = free.indices(self.name)
        u = position.u.at[index].set(free.unconstrain(values | {self.name: drawn})[index])
        factor = position.factor * jnp.sqrt(drawn / values[self.name])
        return Updated(position._replace(u=u, factor=factor), None, jnp.ones(()), jnp.zeros(()))


def conjugate_variance(posterior: Posterior) -> str | None:
    """The name of a learned number that scales all of K and has a whole inverse-gamma prior."""
    free, kernel, own = posterior.free, posterior.model.kernel, f"{posterior.prefix}kernel"
    factors = range(len(kernel.parts)) if isinstance(kernel, Product) else ()
    for name in [f"{own}.variance", *(f"{own}.{index}.variance" for index in factors)]:
        if name in free.names:
            param = free.model.params[name]
            whole = param.bounds == POSITIVE and param.value.ndim == 0
            if whole and isinstance(param.prior, InverseGamma):
                return name
    return None
