"""Parameters given ω, with f integrated out exactly."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.solvers import DenseConditioned
from autoconj.sampling.adaptation import Clock, Tuning, adapted_step
from autoconj.sampling.augmented.collapsed_density import CollapsedDensity, outside_phi
from autoconj.sampling.augmented.fitted_walk import adapted_angle, fitted_walk, proposals_for
from autoconj.sampling.augmented.steering import Steering, steered
from autoconj.sampling.moves import Point, Target, hamiltonian, metropolis

# Up to here a fitted Student-t proposal beats gradients, which cost three factorisations each.
_FEW_DIMENSIONS = 6
_HAMILTONIAN_ACCEPTANCE = 0.75
_TRAJECTORY = 2.0  # in posterior standard deviations
_MAX_LEAPFROGS = 10
# A sketch may be poor in a tail of the posterior, so some moves always go without it.
_EXACT_EVERY = 6


class Moved(NamedTuple):
    u: Array
    law: DenseConditioned  # of f
    tuning: Tuning
    steering: Steering
    acceptance: Array
    cubic_ops: Array


class _Start(NamedTuple):
    density: CollapsedDensity
    landmarks: Array | None
    u: Array
    tuning: Tuning
    steering: Steering
    clock: Clock


class CollapsedMove(eqx.Module):
    """Moves on p(θ | ω, y).

    θ is every kernel and mean parameter, and those likelihood parameters that ϕ does not contain:
    the law of ω is free of them, so the augmented model gives their density in closed form.
    """

    indices: tuple[int, ...] = eqx.field(static=True)
    moves_likelihood: bool = eqx.field(static=True)

    def __init__(self, free: FreeParameters, obs: dict[str, Any]) -> None:
        outside = [f"likelihood.{name}" for name in outside_phi(free.model.likelihood, obs)]
        self.indices = tuple(free.indices("kernel", "mean", *outside).tolist())
        self.moves_likelihood = bool(set(outside) & set(free.names))

    @property
    def uses_gradients(self) -> bool:
        return len(self.indices) > _FEW_DIMENSIONS

    def stride(self, tuning: Tuning, steering: Steering) -> Array:
        """How far one move goes, as the step of a walk that would keep up with it."""
        exact = tuning.step * (2.5 if self.uses_gradients else 1)
        return jnp.where(steering.is_useful, _TRAJECTORY, exact)

    def tuning(self, u: Array) -> Tuning:
        return Tuning.initial(self._theta(u), step=0.4)

    def __call__(
        self,
        key: Array,
        density: CollapsedDensity,
        landmarks: Array | None,
        u: Array,
        tuning: Tuning,
        steering: Steering,
        clock: Clock,
    ) -> Moved:
        """One move, steered by a sketch at `landmarks` if there are any and that pays."""
        move = self._by_gradients if self.uses_gradients else self._by_walk
        moved = move(key, _Start(density, landmarks, u, tuning, steering, clock))
        tuning = moved.tuning.reshaped(self._theta(moved.u), clock)
        return moved._replace(law=_transposed(moved.law), tuning=tuning)

    def _theta(self, u: Array) -> Array:
        return u[np.array(self.indices, int)]

    def _placed(self, u: Array, theta: Array) -> Array:
        return u.at[np.array(self.indices, int)].set(theta)

    def _target(self, start: _Start, with_gradient: bool) -> Target:
        @jax.jit  # traced once for all its uses
        def target(theta: Array) -> Point:
            point = start.density.at(self._placed(start.u, theta), with_gradient)
            gradient = self._theta(point.gradient) if with_gradient else None
            return Point(theta, point.log_density, _transposed(point.extra), gradient)

        return target

    def _by_walk(self, key: Array, start: _Start) -> Moved:
        """Fitted proposals, of which a steered one takes the place of all but the last."""
        density, landmarks, u, tuning, steering, clock = start
        steer_key, walk_key = jax.random.split(key)
        target = self._target(start, with_gradient=False)
        point, proposals = target(self._theta(u)), proposals_for(len(density.X), clock)
        steers: Any = 0
        if landmarks is not None:
            steers = steering.is_due(clock).astype(int)
            # A loop of one turn or none: a branch would copy the matrices.
            point, steering, _ = jax.lax.fori_loop(
                0,
                steers,
                lambda _, now: self._steered(steer_key, start, target, now[0]),
                (point, steering, jnp.zeros(())),
            )
            proposals = jnp.where(steers, 1, proposals)
        point, acceptance = fitted_walk(walk_key, target, point, tuning, proposals, clock)
        tuning = tuning._replace(step=adapted_angle(tuning.step, acceptance, clock))
        u = self._placed(u, point.position)
        return Moved(u, point.extra, tuning, steering, acceptance, 1 + steers + proposals)

    def _by_gradients(self, key: Array, start: _Start) -> Moved:
        """One trajectory, under the exact gradient or the sketch's."""
        _, landmarks, u, tuning, steering, clock = start

        def exact() -> Moved:
            length_key, move_key = jax.random.split(key)
            target, steps = self._target(start, True), _leapfrogs(length_key, tuning.step)
            scale = tuning.step * tuning.factor
            point, rate = hamiltonian(move_key, target, target(self._theta(u)), scale, steps)
            step = adapted_step(tuning.step, rate, _HAMILTONIAN_ACCEPTANCE, clock)
            moved, tuned = self._placed(u, point.position), tuning._replace(step=step)
            return Moved(moved, point.extra, tuned, steering, rate, 3 * (1 + steps))

        def sketched() -> Moved:
            target = self._target(start, False)
            point, judged, rate = self._steered(key, start, target, target(self._theta(u)))
            moved = self._placed(u, point.position)
            return Moved(moved, point.extra, tuning, judged, rate, jnp.array(2))

        if landmarks is None:
            return exact()
        due = steering.is_due(clock) & (clock.iteration % _EXACT_EVERY != 0)
        return jax.lax.cond(due, sketched, exact)

    def _steered(
        self, key: Array, start: _Start, target: Target, point: Point
    ) -> tuple[Point, Steering, Array]:
        density, landmarks, u, tuning, steering, clock = start
        assert landmarks is not None

        def force(theta: Array) -> Array:
            return self._theta(density.sketched_gradient(self._placed(u, theta), landmarks))

        length_key, move_key, accept_key = jax.random.split(key, 3)
        kicks, scale = _leapfrogs(length_key, steering.step), steering.step * tuning.factor
        end, lost = steered(move_key, force, point.position, scale, kicks)
        point, acceptance = metropolis(accept_key, point, target(end), lost)
        return point, steering.adapted(acceptance, clock), acceptance


def _leapfrogs(key: Array, step: Array) -> Array:
    """A random number of them cannot resonate with the target."""
    length = _TRAJECTORY * jax.random.uniform(key, minval=0.6, maxval=1.4)
    return jnp.clip(jnp.round(length / step), 1, _MAX_LEAPFROGS).astype(int)


def _transposed(law: DenseConditioned) -> DenseConditioned:
    """Loops carry arrays row by row, and LAPACK's factor is stored by column: this saves copies."""
    return law._replace(factor=law.factor.T)
