"""The parts that schemes share: a block of parameters, its operator, and its metric."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.linalg import inverse_from_factor
from autoconj.likelihood.observations import weights_of
from autoconj.sampling.adaptation import Clock
from autoconj.sampling.posterior import Posterior
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator
from autoconj.sampling.reference.position import ExpansionPoint, Position
from autoconj.sampling.transitions import Point

# Keeps the metric positive definite where the prior is flat and the data are silent.
_LEAST_CURVATURE = 0.1


class Context(NamedTuple):
    """All that an update may read beside the chain's position."""

    posterior: Posterior
    expansion: ExpansionPoint
    clock: Clock


class Updated(NamedTuple):
    position: Position
    tuning: Any
    acceptance: Array
    cubic_ops: Array


class Update(eqx.Module):
    """A step that moves parameters, and perhaps f with them, and keeps the joint posterior."""

    label: ClassVar[str]  # its acceptance rate is reported as "accept_<label>"

    def initial(self, posterior: Posterior, u: Array) -> Any:
        """The tuning before warm-up."""
        return None

    @abc.abstractmethod
    def apply(self, key: Array, context: Context, position: Position, tuning: Any) -> Updated:
        """One step."""


class Scheme(Update):
    """Moves the parameters `names` with `operator`, while something else is held fixed."""

    names: tuple[str, ...] = eqx.field(static=True)
    operator: HyperOperator

    @abc.abstractmethod
    def conditional(self, key: Array, context: Context, position: Position) -> Conditional:
        """Draw whatever is held fixed, and give the density of the block."""

    def initial(self, posterior: Posterior, u: Array) -> Any:
        return self.operator.initial(self.block(posterior, u))

    def apply(self, key: Array, context: Context, position: Position, tuning: Any) -> Updated:
        return self.update(key, context, position, tuning)

    def update(self, key: Array, context: Context, position: Position, tuning: Any) -> Updated:
        """`apply`, from a position whose factorisations are up to date."""
        held_key, move_key = jax.random.split(key)
        conditional = self.conditional(held_key, context, position)
        point, *rest = self.operator.move(move_key, conditional, tuning, self.tuning_clock(context))
        u = self.placed(context.posterior, position.u, point.position)
        return Updated(position._replace(u=u) if point.extra is None else point.extra, *rest)

    def tuning_clock(self, context: Context) -> Clock:
        return context.clock

    def block(self, posterior: Posterior, u: Array) -> Array:
        """This scheme's part of u."""
        return u[posterior.free.indices(*self.names)]

    def placed(self, posterior: Posterior, u: Array, block: Array) -> Array:
        """u, with this scheme's part replaced."""
        return u.at[posterior.free.indices(*self.names)].set(block)

    def point(self, posterior: Posterior, at: Position, log_density: Array) -> Point:
        """`at` as its operator sees it; the parameters' prior is added here."""
        return Point(self.block(posterior, at.u), log_density + posterior.free.log_prior(at.u), at)

    def along_block(
        self, posterior: Posterior, u: Array, function: Callable[[Array], Any]
    ) -> Callable[[Array], Any]:
        """A function of u as a function of this scheme's part."""
        return lambda block: function(self.placed(posterior, u, block))

    def prior_metric(self, posterior: Posterior, u: Array) -> Array:
        log_prior = self.along_block(posterior, u, posterior.free.log_prior)
        curvature = jnp.diagonal(jax.hessian(log_prior)(self.block(posterior, u)))
        return jnp.diag(jnp.abs(curvature) + _LEAST_CURVATURE)

    def gaussian_metric(self, posterior: Posterior, at: Position) -> Array:
        """The Fisher information in f, or in its guide's noisy readings of f if it has a guide.

        It takes one inverse, and one product a parameter.
        """

        def moments(u: Array) -> tuple[Array, Array]:
            return posterior.mean(u).reshape(len(at.f), -1), posterior.covariance(u)

        if at.guide is None:
            precision = inverse_from_factor(at.factor)
        else:
            root, factor = at.guide.whitening
            precision = jnp.outer(root, root) * inverse_from_factor(factor)
        slopes = jax.jacfwd(self.along_block(posterior, at.u, moments))(self.block(posterior, at.u))
        products = jnp.einsum("ij,jkp->pik", precision, slopes[1])
        from_covariance = 0.5 * at.classes * jnp.einsum("pik,qki->pq", products, products)
        return from_covariance + jnp.einsum("icp,ij,jcq->pq", slopes[0], precision, slopes[0])

    def likelihood_metric(self, context: Context, u: Array) -> Array:
        """The information on the likelihood's parameters, from each row's score at mean f."""
        posterior, expansion, _ = context

        def rows(u: Array) -> Array:
            return posterior.likelihood(u).log_density(posterior.obs, expansion.mean)

        scores = jax.jacfwd(self.along_block(posterior, u, rows))(self.block(posterior, u))
        return (weights_of(posterior.obs) * scores.T) @ scores
