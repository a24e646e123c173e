"""Draws of the y that a censored row hides, from p(y|f) truncated to the row's interval."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.likelihood.censoring import Intervals, as_exact, law_at_rows
from autoconj.likelihood.observations import LOWER, UPPER, censored_rows, is_censored
from autoconj.likelihood.quadrature import bisect
from autoconj.likelihood.tail_integrals import LawOfY, Panel, TailIntegral, Tails

_HEADROOM = 1.25  # Between its nodes a resolved density exceeds their largest by a few percent.
_PROPOSALS = 32  # at a time; about one in four is accepted
_MOST_ROUNDS = 32  # Only a panel of negligible mass, all at its start, could use them up.
_SMALLEST_MODE = 1e-30  # The search for the mode is on a log scale down to this size.


def draw_unseen_y(
    likelihood: Any, key: Array, obs: Mapping[str, Array], f: Array
) -> dict[str, Array]:
    """`obs` (n,) with exact rows only: each censored y is drawn given f and its interval.

    Traceable. A panel of the adaptive quadrature is chosen by its mass, and a point in it by
    rejection, so the draw is as exact as the interval's probability.
    """
    if not is_censored(obs):
        return dict(obs)
    given = obs
    if likelihood.has_several_latents:
        (likelihood, given), f = likelihood.given_others(0, obs, f), f[..., 0]
    law = law_at_rows(likelihood, given, f)
    intervals = Intervals.of(law, obs)
    side_key, mass_key, point_key = jax.random.split(key, 3)

    sides = _either_side_of_mode(law, intervals, censored_rows(obs))
    zero = law.log_density(jnp.zeros_like(f)) if law.is_discrete else -jnp.inf
    log_masses = jnp.vstack(
        [TailIntegral(law, sides).log_mass(), jnp.where(intervals.has_zero, zero, -jnp.inf)]
    )
    choice = jax.random.categorical(side_key, log_masses - log_masses.max(axis=0), axis=0)
    integral = TailIntegral(law, Tails(*(jnp.where(choice == 0, x[0], x[1]) for x in sides)))
    mass = jnp.exp(jnp.where(choice == 0, log_masses[0], log_masses[1]) - integral.top)
    panel = integral.integrate(target=mass * jax.random.uniform(mass_key, f.shape))

    y = law.to_y(integral.point(_draw_within(point_key, integral, panel)))
    y = jnp.clip(jnp.where(choice == 2, 0.0, y), obs[LOWER], obs[UPPER])
    return {**as_exact(obs), "y": jnp.where(censored_rows(obs), y, obs["y"])}


def _either_side_of_mode(law: LawOfY, intervals: Intervals, needed: Array) -> Tails:
    """The (2, n) parts of each interval below and above its point of highest density."""
    (lower, upper), is_open, span, _ = intervals
    lower, upper = jnp.where(is_open[0], -jnp.inf, lower), jnp.where(is_open[1], jnp.inf, upper)

    def point(position: Array) -> Array:
        t = jnp.clip(_SMALLEST_MODE * jnp.sinh(position), *law.limits)
        return jnp.round(t) if law.is_discrete else t

    # Geometric steps find a mode of any size, and these many find it to rounding.
    reach = float(np.arcsinh(np.abs(law.limits).max() / _SMALLEST_MODE))
    found = bisect(lambda x: law.slope(point(x)) > 0, jnp.zeros_like(span), reach, steps=56)
    mode = jnp.clip(point(found) + law.is_discrete, lower, upper)
    spans = jnp.stack([mode - lower, upper - mode + law.is_discrete])
    start = jnp.stack([mode - law.is_discrete, mode])
    direction = np.array([[-1.0], [1.0]]) + jnp.zeros_like(start)
    width = jnp.broadcast_to(law.width(mode), start.shape)
    return Tails(start, direction, jnp.where(needed & (span > 0), spans, 0.0), width)


def _draw_within(key: Array, integral: TailIntegral, panel: Panel) -> Array:
    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, v, done = state
        place, height = jax.random.uniform(
            jax.random.fold_in(key, attempt), (2, _PROPOSALS, *v.shape)
        )
        offsets = panel.length * place
        proposals = panel.position + (jnp.floor(offsets) if integral.law.is_discrete else offsets)
        accepted = height * _HEADROOM * panel.peak < integral.integrand(proposals)[0]
        first = jnp.take_along_axis(proposals, accepted.argmax(axis=0)[None], axis=0)[0]
        found = accepted.any(axis=0)
        return attempt + 1, jnp.where(found & ~done, first, v), done | found

    no_panel = ~(panel.peak > 0) | (panel.position >= integral.end)
    position = jnp.minimum(panel.position, jnp.maximum(integral.end - integral.law.is_discrete, 0))
    return jax.lax.while_loop(
        lambda state: ~state[2].all() & (state[0] < _MOST_ROUNDS),
        propose,
        (jnp.asarray(0), position, no_panel),
    )[1]
