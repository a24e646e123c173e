"""Metropolis-Hastings proposals built on a Student-t that is fitted during warm-up.

Most are reversible for that Student-t. Their step size is an angle: a small one gives a local move,
and a right angle an independent draw. But they hold a chain near the fit, which would then confirm
itself however narrow. So all in early warm-up are random walks, and later one now and then.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from autoconj.sampling.adaptation import Clock, RunningCovariance, StepSizeRule, choose
from autoconj.sampling.reference.hyper.base import Conditional, HyperOperator, Moved
from autoconj.sampling.transitions import Point, Target, metropolis

# 0.3 is near the best rate of a random walk in a few dimensions.
WALK_STEP_SIZE = StepSizeRule(first=0.4, acceptance=0.3, longest=math.pi / 2)
# Tails heavy enough for a skewed posterior, at little loss on a Gaussian one.
_DEGREES = 6
# The fit is not trusted until it has seen this share of warm-up.
_EXPLORING_SHARE = 0.5
# After that, this many random walks a sweep still reach a tail that the fit has missed.
_WALKS_A_SWEEP = 1 / 3


def student_walk(
    key: Array, target: Target, start: Point, angle: Array, fit: RunningCovariance, proposals: int
) -> tuple[Point, Array]:
    """The point after some proposals, and their mean acceptance probability."""
    size = len(start.position)
    walk_share = jnp.where(fit.warmup_seen < _EXPLORING_SHARE, 1, _WALKS_A_SWEEP / proposals)

    def propose(index: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        point, accepted = carry
        noise_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        noise = jax.random.normal(noise_key, (1 + 2 * size + _DEGREES,))
        is_walk = jax.scipy.special.ndtr(noise[-1]) <= walk_share
        step = jnp.sin(angle) * noise[:size]
        old = solve_triangular(fit.factor, point.position - fit.mean, lower=True)
        # The Student-t's mixing scale given the old point; the sum of squares is a χ² draw.
        spread = jnp.sqrt((_DEGREES + old @ old) / jnp.sum(noise[size:-1] ** 2))
        walked = old + 2.4 / size**0.5 * step  # the best scale of a random walk on a Gaussian
        new = jnp.where(is_walk, walked, jnp.cos(angle) * old + spread * step)
        ratio = (_DEGREES + new @ new) / (_DEGREES + old @ old)
        correction = jnp.where(is_walk, 0, 0.5 * (_DEGREES + size) * jnp.log(ratio))
        proposal = target(fit.mean + fit.factor @ new)
        point, acceptance = metropolis(accept_key, point, proposal, correction)
        return point, accepted + acceptance

    point, accepted = jax.lax.fori_loop(0, proposals, propose, (start, jnp.zeros(())))
    return point, accepted / proposals


class StudentWalk(HyperOperator):
    """These proposals as an operator for `mcmc`'s schemes. Its tuning is the angle and the fit."""

    proposals: int

    def initial(self, position: Array) -> tuple[Array, RunningCovariance]:
        return jnp.asarray(WALK_STEP_SIZE.first), RunningCovariance.initial(position)

    def move(self, key: Array, conditional: Conditional, tuning: tuple, clock: Clock) -> Moved:
        (angle, fit), start = tuning, conditional.current
        point, acceptance = student_walk(key, conditional.target, start, angle, fit, self.proposals)
        tuned = WALK_STEP_SIZE.adapted(angle, acceptance, clock), fit.updated(point.position, clock)
        tuning = choose(clock.adapting, tuned, tuning)
        return Moved(point, tuning, acceptance, self.proposals * conditional.cubic_ops(point))
