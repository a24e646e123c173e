"""Parameters given ω, with f integrated out exactly."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from autoconj.gp.dense import Conditioned, condition
from autoconj.gp.free import FreeParameters
from autoconj.likelihood.sites import Sites
from autoconj.sampling.adaptation import Clock, Tuning
from autoconj.sampling.augmented.fitted_walk import adapted_angle, fitted_walk, proposals_for
from autoconj.sampling.moves import Point, hamiltonian

# Up to here a fitted Student-t proposal beats gradients, which cost three factorisations each.
_FEW_DIMENSIONS = 6
_HAMILTONIAN_ACCEPTANCE = 0.75
_TRAJECTORY = 2.0  # in posterior standard deviations
_MAX_LEAPFROGS = 10
_ROUGH_ABOVE_ROWS = 128


class CollapsedMove(eqx.Module):
    """Moves on p(θ | ω, y).

    θ is every kernel and mean parameter, and those likelihood parameters that ϕ does not contain:
    the law of ω is free of them, so the augmented model gives their density in closed form.
    """

    indices: tuple[int, ...] = eqx.field(static=True)
    moves_likelihood: bool = eqx.field(static=True)

    def __init__(self, free: FreeParameters, obs: dict[str, Any]) -> None:
        outside = [f"likelihood.{name}" for name in _outside_phi(free.model.likelihood, obs)]
        self.indices = tuple(free.indices("kernel", "mean", *outside).tolist())
        self.moves_likelihood = bool(set(outside) & set(free.names))

    @property
    def uses_gradients(self) -> bool:
        return len(self.indices) > _FEW_DIMENSIONS

    def stride(self, tuning: Tuning) -> Array:
        """How far one move goes, as the step of a walk that would keep up with it."""
        return tuning.step * (2.5 if self.uses_gradients else 1)

    def tuning(self, u: Array) -> Tuning:
        return Tuning.initial(u[np.array(self.indices, int)], step=0.4)

    def __call__(
        self,
        key: Array,
        free: FreeParameters,
        X: Array,
        obs: dict[str, Array],
        omega: Array,
        u: Array,
        tuning: Tuning,
        clock: Clock,
    ) -> tuple[Array, Conditioned, Tuning, Array, Array]:
        """The next u, f's law there, the tuning, the acceptance rate and the cubic operations."""
        indices = np.array(self.indices, int)

        def target(theta: Array) -> Point:
            point = self.evaluate(free, X, obs, omega, u.at[indices].set(theta))
            gradient = None if point.gradient is None else point.gradient[indices]
            return Point(theta, point.log_density, _transposed(point.extra), gradient)

        target = jax.jit(target)  # traced once for both of its uses
        point = target(u[indices])
        if self.uses_gradients:
            length_key, move_key = jax.random.split(key)
            # A random length cannot resonate with the target.
            length = _TRAJECTORY * jax.random.uniform(length_key, minval=0.6, maxval=1.4)
            steps = jnp.clip(jnp.round(length / tuning.step), 1, _MAX_LEAPFROGS).astype(int)
            scale = tuning.step * tuning.factor
            point, acceptance = hamiltonian(move_key, target, point, scale, steps)
            tuning = tuning.adapted(point.position, acceptance, _HAMILTONIAN_ACCEPTANCE, clock)
            cubic_ops = 3 * (1 + steps)
        else:
            proposals = proposals_for(len(X), clock)
            point, acceptance = fitted_walk(key, target, point, tuning, proposals, clock)
            angle = adapted_angle(tuning.step, acceptance, clock)
            tuning = tuning.reshaped(point.position, clock)._replace(step=angle)
            cubic_ops = 1 + proposals
        law = _transposed(point.extra)
        return u.at[indices].set(point.position), law, tuning, acceptance, cubic_ops

    def evaluate(
        self, free: FreeParameters, X: Array, obs: dict[str, Array], omega: Array, u: Array
    ) -> Point:
        """log p(θ, y | ω) and f's law; the gradient never passes through the factorisation."""

        def parts(u: Array) -> tuple[Any, Sites]:
            model = free.model_at(u)
            likelihood: Any = model.likelihood
            g, a, b = (jnp.broadcast_to(x, omega.shape) for x in likelihood.affine(obs))
            constant = free.log_prior(u)
            if self.moves_likelihood:
                constant += jnp.sum(jnp.broadcast_to(likelihood.log_c(obs), omega.shape))
            sites = likelihood.sites(obs, omega)
            return (model.covariance(X), model.mean(X), constant, g, a, b), sites

        # XLA drops the work kept for a pullback that is never called.
        found, pullback, sites = jax.vjp(parts, u, has_aux=True)
        covariance, mean, constant, g, a, b = found
        law = condition(covariance, mean, sites)
        h = a * law.mean + b
        log_density = constant + jnp.sum(g * law.mean - omega * h**2) - law.complexity
        if not self.uses_gradients:
            return Point(u, log_density, law)

        # Fisher's identity: the gradient of the expected log joint under f's own law.
        # Only the density decides acceptance, so a rough gradient leaves the chain exact.
        by_covariance = law.evidence_gradient(rough=len(X) > _ROUGH_ABOVE_ROWS)
        informed = sites.precision > 0
        unexplained = law.weights**2 - 2 * jnp.diagonal(by_covariance)
        leverage = 1 - unexplained / sites.precision  # λ times the variance of f
        by_a = -2 * omega * h * law.mean - jnp.where(informed, leverage / a, 0)
        cotangents = (by_covariance, law.weights, jnp.ones(()), law.mean, by_a, -2 * omega * h)
        return Point(u, log_density, law, pullback(cotangents)[0])


def _transposed(law: Conditioned) -> Conditioned:
    """Loops carry arrays row by row, and LAPACK's factor is stored by column: this saves copies."""
    return law._replace(factor=law.factor.T)


def _outside_phi(likelihood: Any, obs: dict[str, Any]) -> list[str]:
    """The parameters from which no path through the traced code leads to log ϕ."""
    names = list(likelihood.params)

    def log_phi(r: Array, *values: Array) -> Array:
        params = {
            n: likelihood.params[n].replace(value=v) for n, v in zip(names, values, strict=True)
        }
        return likelihood.with_params(params).log_phi(obs, r)

    traced = jax.make_jaxpr(log_phi)(obs["y"], *(likelihood.params[n].value for n in names)).jaxpr
    needed = {variable for variable in traced.outvars if not isinstance(variable, Literal)}
    for equation in reversed(traced.eqns):
        if needed.intersection(equation.outvars):
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return [
        name for name, given in zip(names, traced.invars[1:], strict=True) if given not in needed
    ]
