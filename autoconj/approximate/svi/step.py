"""One step: a natural gradient for q, and Adam for the parameters and the inducing points.

When those move, the whitened values come to mean something else, and a q that was left as it stood
would describe another function. So q is carried over to the new basis, and the gradient allows for
that. It is then rid of the noise that q can absorb, and learning takes about half as many steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from autoconj.approximate.svi.sums import Place, Problem, Rates, Sums
from autoconj.gp.linalg import inverse_root
from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.sparse import (
    Belief,
    Projection,
    believe,
    carry,
    inducing_covariances,
)

# `eps` is in nats. Adam would chase a fainter gradient at full stride, and so magnify rounding.
_ADAM = optax.scale_by_adam(b1=0.9, b2=0.99, eps=0.2)
_PROBED_POINTS = 16


class State(NamedTuple):
    u: Any
    place: Place
    belief: Belief
    moments: optax.ScaleByAdamState
    gradient: Any  # in u, as the last moving step found it
    penalty: Any
    rounding: Any  # the variance that the rows' dtype adds to a row's features
    precision: Any  # the mean λ in the last step


def blank_state(free: FreeParameters, u: np.ndarray, inducing: np.ndarray) -> State:
    """A state that one moving update, at zero rates, turns into the prior at u."""
    size, latents = len(inducing), free.model.likelihood.latents
    zeros: Any = np.zeros  # NumPy stands in for JAX's arrays, and compiles nothing
    vector = zeros((latents, size) if latents > 1 else size)
    matrix, zero = zeros((*vector.shape, size)), zeros(())
    belief = Belief(matrix, vector, matrix, Projection(zeros((size, size)), vector, matrix), zero)
    still = np.zeros(u.size + inducing.size)
    moments = optax.ScaleByAdamState(np.zeros((), np.int32), still, still)
    place = Place(jax.tree.map(np.asarray, free.values(u)), inducing)
    return State(u, place, belief, moments, np.zeros_like(u), zero, zero, zero)


def without_inducing_momentum(state: State) -> State:
    """For inducing points that jumped: their past gradients were found somewhere else."""
    count, mean, square = state.moments
    size, points = len(state.u), len(state.place.inducing)
    typical = square[size:].reshape(points, -1).mean(axis=0)
    mean = np.concatenate([mean[:size], np.zeros(len(mean) - size)])
    square = np.concatenate([square[:size], np.tile(typical, points)])
    return state._replace(moments=optax.ScaleByAdamState(count, mean, square))


def update(problem: Problem, state: State, sums: Sums, rates: Rates) -> State:
    """Take a step from the sums that `state` gave."""
    belief, rate = state.belief, rates.natural
    target = sums.slope + jnp.matvec(sums.curvature, belief.projection.mean)
    blended = belief._replace(
        curvature=(1 - rate) * belief.curvature + rate * sums.curvature,
        shift=(1 - rate) * belief.shift + rate * target,
    )
    state = state._replace(belief=blended, precision=sums.precision / problem.rows)
    state = jax.lax.cond(rates.moving, lambda: _moved(problem, state, sums, rates), lambda: state)
    curvature, shift, _, projection, _ = state.belief
    return state._replace(belief=believe(projection.whitener, curvature, shift))


def _moved(problem: Problem, state: State, sums: Sums, rates: Rates) -> State:
    free, old = problem.free, state.place
    by_place = _gradient(problem, state, sums)
    _, through_values = jax.vjp(lambda u: (free.values(u), free.penalty(u)), state.u)
    (by_u,) = through_values((by_place.values, jnp.ones(())))

    flat = jnp.concatenate([by_u, (problem.stride * by_place.inducing).ravel()]) / problem.rows
    clipped = jnp.clip(flat, -problem.largest_gradient, problem.largest_gradient)
    direction, moments = _ADAM.update(clipped * problem.rows, state.moments)
    direction, moments = jax.tree.map(
        lambda new, kept: jnp.where(rates.adam > 0, new, kept),
        (rates.adam * direction, moments),
        (0.0, state.moments),
    )
    u = free.clip(state.u + direction[: free.size])
    drift = problem.stride * direction[free.size :].reshape(old.inducing.shape)
    new = Place(free.values(u), old.inducing + drift + problem.jump)

    before, after = (free.model.with_values(place.values) for place in (old, new))
    own, mixed = inducing_covariances(after.kernel, old.inducing, new.inducing, problem.jitter)
    whitener, (curvature, shift, _, projection, _) = inverse_root(own), state.belief
    change = projection.whitener @ mixed @ whitener.T
    offset = _mean_change(problem, before, after, old.inducing) @ projection.whitener.T
    curvature, shift = carry(curvature, shift, change, offset)
    belief = state.belief._replace(
        curvature=curvature, shift=shift, projection=projection._replace(whitener=whitener)
    )
    rounding = _rounding(problem, after, new.inducing, own, whitener)
    return State(u, new, belief, moments, by_u, free.penalty(u), rounding, state.precision)


def _gradient(problem: Problem, state: State, sums: Sums) -> Place:
    """The ELBO's gradient, with q's mean following the basis as `carry` will make it."""
    belief, old = state.belief, state.place
    whitener, mean, _ = belief.projection
    residual = sums.slope - mean
    newton = belief.times_covariance(residual)
    weights, free_part, held_part = (
        jnp.atleast_2d(vector) @ whitener for vector in (mean, newton, residual - newton)
    )
    by_mixed = weights.T @ free_part - held_part.T @ weights
    by_own = -(sums.pull @ whitener + by_mixed) / 2
    before = problem.free.model.with_values(old.values)

    def linearised(place: Place) -> Array:
        model = problem.free.model.with_values(place.values)
        own, mixed = inducing_covariances(
            model.kernel, old.inducing, place.inducing, problem.jitter
        )
        moved = _mean_change(problem, before, model, old.inducing)
        return jnp.sum(by_own * own + by_mixed * mixed) - jnp.sum(held_part * moved)

    return jax.tree.map(jnp.add, sums.gradient, jax.grad(linearised)(old))


def _mean_change(problem: Problem, before: GP, after: GP, inducing: Array) -> Array:
    if not len(problem.free.indices("mean")):
        # A user's mean function need not be defined where inducing points stray.
        return jnp.zeros(len(inducing))
    return (after.mean(inducing) - before.mean(inducing)).T


def _rounding(problem: Problem, model: GP, inducing: Array, own: Array, whitener: Array) -> Array:
    """Measured at a few inducing points, whose covariances are known in float64."""
    if problem.dtype == "float64":
        return jnp.zeros(())
    probed = inducing[:_PROBED_POINTS]
    error = model.kernel.cross(probed, inducing, problem.dtype) - own[:_PROBED_POINTS]
    # On the diagonal the difference is the jitter, which blurs a row's variance in the same way.
    return jnp.sum((error @ whitener.T) ** 2) / len(probed)
