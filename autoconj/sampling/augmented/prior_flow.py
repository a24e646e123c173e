"""Hamiltonian moves of f along its prior's own orbits, with ω integrated out. A step costs O(n²).

Where labels are rare or the kernel variance is large, ω gives f far more precision than the data
do, and the Gibbs step creeps. There the posterior is near the prior, which this move follows
exactly (Beskos, Pinski, Sanz-Serna and Stuart, 2011).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.sampling.moves import acceptance_probability

# This many products with K cost about as much as one factorisation of it.
_MAX_STEPS = 24
FLOW_ACCEPTANCE = 0.7
QUARTER_TURN = jnp.pi / 2


def prior_flow(
    key: Array,
    log_likelihood: Callable[[Array], Array],
    mean: Array,
    covariance: Array,
    prior_factor: Array,
    f: Array,
    step: Array,
) -> tuple[Array, Array]:
    """The next f, (n,) or (n, K), and the acceptance probability."""
    noise = jax.random.normal(key, (len(f) + 2, *f.shape[1:]))
    jitter, threshold = jax.scipy.special.ndtr(noise[-2:].reshape(2, -1)[:, 0])
    steps = jnp.clip(jnp.ceil(QUARTER_TURN / step), 1, _MAX_STEPS).astype(int)
    angle = jnp.minimum(step, QUARTER_TURN / steps) * (0.7 + 0.6 * jitter)

    def kick_and_turn(index: Array, state: tuple) -> tuple:
        offset, velocity, log_ratio = state
        first, last = index == 0, index == steps
        value, gradient = jax.value_and_grad(log_likelihood)(mean + offset)
        impulse = jnp.where(first | last, 0.5, 1.0) * angle * gradient
        kick = covariance @ impulse
        # Turns conserve the prior's energy, and a kick's change to it needs no inverse of K.
        log_ratio += jnp.where(first, -value, jnp.where(last, value, 0))
        log_ratio -= jnp.vdot(impulse, velocity + 0.5 * kick)
        velocity, turn = velocity + kick, jnp.where(last, 0, angle)
        cos, sin = jnp.cos(turn), jnp.sin(turn)
        return cos * offset + sin * velocity, cos * velocity - sin * offset, log_ratio

    begin = (f - mean, prior_factor @ noise[:-2], jnp.zeros(()))
    offset, _, log_ratio = jax.lax.fori_loop(0, steps + 1, kick_and_turn, begin)
    acceptance = acceptance_probability(log_ratio)
    return jnp.where(threshold < acceptance, mean + offset, f), acceptance
