"""Hamiltonian moves of f along a Gaussian's own orbits, with ω integrated out. A step costs O(n²).

The target is that Gaussian times a remainder. The orbits are followed exactly, and only the
remainder is felt in kicks (Beskos, Pinski, Sanz-Serna and Stuart, 2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.adaptation import Clock, adapted_step
from autoconj.sampling.moves import acceptance_probability

# Just over a quarter of an orbit, which makes up for rejections. Squares of f gain a correlation
# of about 0.1 from that.
_TURN = 1.8
# This many products with the covariance cost about as much as one factorisation of it.
_MOST_KICKS = 24
FLOW_ACCEPTANCE = 0.7


class Gaussian(NamedTuple):
    mean: Array  # (n,), or (n, K) for classes that share the covariance
    covariance: Array
    root: Array  # root·rootᵀ is the covariance


def kicks_for(step: Array) -> Array:
    """The number of kicks in a trajectory with this step."""
    return jnp.clip(jnp.ceil(_TURN / step), 1, _MOST_KICKS).astype(int)


def adapted_flow_step(
    step: Array, acceptance: Array, clock: Clock, target: float = FLOW_ACCEPTANCE
) -> Array:
    """The step after one iteration's tuning."""
    return jnp.minimum(adapted_step(step, acceptance, target, clock), _TURN)


def flow(
    key: Array, log_remainder: Callable[[Array], Array], gaussian: Gaussian, f: Array, step: Array
) -> tuple[Array, Array]:
    """The next f and the acceptance probability."""
    noise = jax.random.normal(key, (len(f) + 2, *f.shape[1:]))
    jitter, threshold = jax.scipy.special.ndtr(noise[-2:].reshape(2, -1)[:, 0])
    kicks = kicks_for(step)
    angle = jnp.minimum(step, _TURN / kicks) * (0.7 + 0.6 * jitter)
    cos, sin = jnp.cos(angle / 2), jnp.sin(angle / 2)

    def turned(offset: Array, velocity: Array) -> tuple[Array, Array]:
        return cos * offset + sin * velocity, cos * velocity - sin * offset

    def advance(_: Array, state: tuple) -> tuple:
        offset, velocity = turned(*state[:2])
        impulse = angle * jax.grad(log_remainder)(gaussian.mean + offset)
        kick = gaussian.covariance @ impulse
        # Turns conserve the Gaussian's energy, and a kick's change to it needs no inverse.
        gain = impulse * (velocity + 0.5 * kick)
        return *turned(offset, velocity + kick), state[2] + gain

    begin = (f - gaussian.mean, gaussian.root @ noise[:-2], jnp.zeros_like(f))
    offset, _, gained = jax.lax.fori_loop(0, kicks, advance, begin)
    ends = jnp.stack([f, gaussian.mean + offset])
    before, after = jax.vmap(log_remainder)(ends)
    acceptance = acceptance_probability(after - before - gained.sum())
    return jnp.where(threshold < acceptance, ends[1], f), acceptance
