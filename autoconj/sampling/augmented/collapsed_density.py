"""log p(θ, y | ω), with f integrated out, and its gradient: exact, or from a low-rank sketch.

By Fisher's identity the gradient is that of the expected log joint under f's own law, so it never
passes through a factorisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.sketch import SKETCH_DTYPE, condition_sketch
from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.sites import Sites
from autoconj.sampling.moves import Point

_ROUGH_ABOVE_ROWS = 128


class _Terms(NamedTuple):
    """What the density takes from θ, apart from the kernel; or its derivatives in those."""

    mean: Array
    constant: Array
    g: Array
    a: Array
    b: Array


class CollapsedDensity(NamedTuple):
    """A function of u, given ω. `with_normaliser` says whether C changes with θ."""

    free: FreeParameters
    X: Array
    obs: dict[str, Array]
    omega: Array
    with_normaliser: bool

    def at(self, u: Array, with_gradient: bool) -> Point:
        """The exact density, with f's law as `extra`."""
        # XLA drops the work kept for a pullback that is never called.
        (covariance, terms), pullback, sites = self._linearised(u, lambda gp: gp.covariance(self.X))
        law = condition_dense(covariance, terms.mean, sites)
        h = terms.a * law.mean + terms.b
        at_mean = terms.constant + jnp.sum(terms.g * law.mean - self.omega * h**2)
        if not with_gradient:
            return Point(u, at_mean - law.complexity, law)
        # Only the density decides acceptance, so a rough gradient leaves the chain exact.
        by_covariance = law.evidence_gradient(rough=len(self.X) > _ROUGH_ABOVE_ROWS)
        by_terms = self._by_terms(terms, sites, law.weights, law.mean, jnp.diagonal(by_covariance))
        return Point(u, at_mean - law.complexity, law, pullback((by_covariance, by_terms))[0])

    def sketched_gradient(self, u: Array, landmarks: Array) -> Array:
        """The gradient if K were its sketch at these rows."""

        def covariances(model: GP) -> tuple[Array, Array]:
            cross = model.kernel.cross(self.X, self.X[landmarks], SKETCH_DTYPE)
            return cross, model.kernel.diagonal(self.X)

        ((cross, diagonal), terms), pullback, sites = self._linearised(u, covariances)
        law = condition_sketch(cross, diagonal, landmarks, terms.mean, sites)
        by_terms = self._by_terms(terms, sites, law.weights, law.mean, law.by_diagonal)
        return pullback(((law.by_cross, law.by_diagonal), by_terms))[0]

    def _linearised(self, u: Array, covariances: Callable[[GP], Any]) -> tuple[Any, Any, Sites]:
        def parts(u: Array) -> tuple[tuple[Any, _Terms], Sites]:
            model, shape = self.free.model_at(u), self.omega.shape
            likelihood: Any = model.likelihood
            constant = self.free.log_prior(u)
            if self.with_normaliser:
                constant += jnp.sum(jnp.broadcast_to(likelihood.log_c(self.obs), shape))
            affine = (jnp.broadcast_to(x, shape) for x in likelihood.affine(self.obs))
            terms = _Terms(model.mean(self.X), constant, *affine)
            return (covariances(model), terms), likelihood.sites(self.obs, self.omega)

        return jax.vjp(parts, u, has_aux=True)

    def _by_terms(
        self, terms: _Terms, sites: Sites, weights: Array, mean: Array, by_diagonal: Array
    ) -> _Terms:
        by_b = -2 * self.omega * (terms.a * mean + terms.b)
        leverage = 1 - (weights**2 - 2 * by_diagonal) / sites.precision  # λ times f's variance
        by_a = by_b * mean - jnp.where(sites.precision > 0, leverage / terms.a, 0)
        return _Terms(weights, jnp.ones(()), mean, by_a, by_b)


def outside_phi(likelihood: Any, obs: dict[str, Any]) -> list[str]:
    """The parameters from which no path through the traced code leads to log ϕ."""
    names = list(likelihood.params)

    def log_phi(r: Array, *values: Array) -> Array:
        return likelihood.with_values(dict(zip(names, values, strict=True))).log_phi(obs, r)

    traced = jax.make_jaxpr(log_phi)(obs["y"], *(likelihood.params[n].value for n in names)).jaxpr
    needed = {variable for variable in traced.outvars if not isinstance(variable, Literal)}
    for equation in reversed(traced.eqns):
        if needed.intersection(equation.outvars):
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return [
        name for name, given in zip(names, traced.invars[1:], strict=True) if given not in needed
    ]
