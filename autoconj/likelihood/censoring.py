"""The probability of a censored row's interval, derived from the declared density.

An interval on one side of the mode is integrated from its nearer end outwards, so a tiny
probability keeps its digits. One that holds the mode has the probability that the two tails
outside it leave. Either way the mode need not be found, and a kink there is never crossed.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from autoconj.likelihood.derivatives import by_forward_mode
from autoconj.likelihood.observations import LOWER, RESERVED, UPPER
from autoconj.likelihood.quadrature import PANEL_SIZE
from autoconj.likelihood.special import expm1
from autoconj.likelihood.tail_integrals import LawOfY, Tails, log_masses

_SMALL_PROBABILITY = 0.01  # Below this, 1 minus the tails would lose over two digits.


class Intervals(NamedTuple):
    """The (2, N) `ends` in t, with a stand-in where one `is_open`, and the `span` between them.

    A count of 0 often has a mass of its own, so it is kept apart and the ends start from 1.
    """

    ends: Array
    is_open: Array
    span: Array
    has_zero: Array

    @classmethod
    def of(cls, law: LawOfY, obs: Mapping[str, Array]) -> "Intervals":
        lower, upper = obs[LOWER], obs[UPPER]
        if law.is_discrete:
            first, last = jnp.maximum(jnp.ceil(lower), 1.0), jnp.floor(upper)
            ends = jnp.stack([first, jnp.where(jnp.isinf(last), first, jnp.maximum(last, 1.0))])
            is_open = jnp.stack([jnp.zeros(lower.shape, bool), jnp.isinf(last)])
            return cls(ends, is_open, jnp.maximum(last - first + 1, 0.0), lower <= 0)
        ends, is_open = finite_ends(law.likelihood, obs)
        low, high = law.likelihood.support_ends
        span = upper - lower
        if np.isfinite([low, high]).any():  # The ends' own difference would lose a narrow span.
            span = jnp.log1p(span / (lower - low)) + jnp.log1p(span / (high - upper))
        span = jnp.where(is_open.any(axis=0), jnp.inf, span)
        return cls(law.to_t(ends), is_open, span, jnp.zeros(lower.shape, bool))


def as_exact(obs: Mapping[str, Any]) -> dict[str, Any]:
    """`obs` without its intervals, so that each row's y counts as its exact value."""
    return {name: values for name, values in obs.items() if name not in (LOWER, UPPER)}


def finite_ends(likelihood: Any, obs: Mapping[str, Any]) -> tuple[Array, Array]:
    """The (2, ...) ends of the intervals, with y for an end that is open, and which are."""
    low, high = likelihood.support_ends
    lower, upper, y = jnp.broadcast_arrays(obs[LOWER], obs[UPPER], obs["y"])
    is_open = jnp.stack([lower <= low, upper >= high])
    return jnp.where(is_open, y, jnp.stack([lower, upper])), is_open


def law_at_rows(likelihood: Any, obs: Mapping[str, Array], f: Array) -> LawOfY:
    """The law of y as it was declared. `likelihood` has one latent."""
    known = {name: values for name, values in obs.items() if name not in (*RESERVED, "y")}
    return LawOfY(likelihood.as_declared(), known, f)


def log_density(likelihood: Any, obs: Mapping[str, Any], f: Any, normalised: bool = False) -> Array:
    """The log probability of each censored row's interval, and the log density of an exact row.

    It broadcasts as `likelihood.log_density` does, and has derivatives of every order.
    """
    f = jnp.asarray(f, float)
    if likelihood.has_several_latents:
        (likelihood, obs), f = likelihood.given_others(0, obs, f), f[..., 0]
    obs = {name: jnp.asarray(values, float) for name, values in obs.items()}
    # Every input that may have a tangent multiplies the cost of a derivative.
    obs |= {name: stop_gradient(obs[name]) for name in (*RESERVED, "y") if name in obs}
    values = {name: p.value for name, p in likelihood.params.items() if p.value is not None}
    inputs = stop_gradient(likelihood), values, obs, f
    return by_forward_mode(partial(_log_density, normalised=normalised), *inputs)


@partial(jax.jit, static_argnames="normalised")
def _log_density(
    likelihood: Any, values: dict[str, Array], obs: dict[str, Array], f: Array, normalised: bool
) -> Array:
    likelihood = likelihood.with_values(values)
    shape = jnp.broadcast_shapes(f.shape, *(x.shape for x in obs.values()))
    if 0 in shape:
        return jnp.zeros(shape)
    obs, f = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (obs, f))
    law = law_at_rows(likelihood, obs, f)
    declared = exact = law.likelihood.log_density(as_exact(obs), f)
    log_total = divisor = jnp.zeros(())
    if likelihood.is_pseudo or likelihood.is_renormalised:
        method = "log_density" if likelihood.is_renormalised else "normalised_log_density"
        proper = getattr(likelihood, method)(as_exact(obs), f)
        log_total = jnp.where(jnp.isfinite(declared), declared - proper, 0.0)
        if normalised or likelihood.is_renormalised:
            exact, divisor = proper, log_total
    # A formula that fails at this f or these parameters must not pass for an empty tail.
    censored = (obs[LOWER] < obs[UPPER]) & ~jnp.isnan(declared)
    logs = _log_probability(law, Intervals.of(law, obs), censored, log_total)
    return jnp.where(censored, logs - divisor, exact).reshape(shape)


def _log_probability(law: LawOfY, intervals: Intervals, needed: Array, log_total: Array) -> Array:
    ends, is_open, span, has_zero = intervals
    held = stop_gradient(law)
    heights, slopes = held.log_density(ends) - log_total, held.slope(ends)
    rises_in, rises_out = is_open[0] | (slopes[0] > 0), ~is_open[1] & (slopes[1] > 0)
    is_level = span * jnp.abs(slopes).max(axis=0) < 1
    is_narrow = is_level & (span * jnp.exp(heights.max(axis=0)) < _SMALL_PROBABILITY)
    if law.is_discrete:
        is_narrow |= (span <= PANEL_SIZE) & (heights.max(axis=0) > -jnp.inf) | (span == 0)
    outside = rises_in & ~rises_out & ~is_narrow
    from_upper = rises_in & (rises_out | (heights[1] > heights[0]))

    inwards = np.array([[1.0], [-1.0]])
    direction = jnp.where(outside, -inwards, inwards)
    spans = jnp.where(
        outside,
        jnp.where(is_open, 0.0, jnp.inf),
        jnp.where(jnp.stack([~from_upper, from_upper]), span, 0.0),
    )
    # The ends of an interval of counts belong to it.
    start = ends + direction * (outside & law.is_discrete)
    spans = jnp.where(needed & ~(law.is_discrete & (start < 1)), spans, 0.0)
    mass = _log_add(*log_masses(law, Tails(start, direction, spans, held.width(ends))))
    if law.is_discrete:
        zero = jnp.where(has_zero != outside, law.log_density(jnp.zeros_like(span)), -jnp.inf)
        mass = _log_add(mass, zero)
    return jnp.where(outside, log_total + _log_complement(mass - log_total), mass)


def _log_add(first: Array, second: Array) -> Array:
    """log(exp(first) + exp(second)), whose derivative at two empty masses is 0 and not NaN."""
    return jnp.where(jnp.maximum(first, second) > -jnp.inf, jnp.logaddexp(first, second), -jnp.inf)


def _log_complement(log_p: Array) -> Array:
    """log(1 − p). Rounding may leave p at 1 or above."""
    large = jnp.log(-expm1(jnp.minimum(log_p, -1e-16)))
    return jnp.where(log_p < -1, jnp.log1p(-jnp.exp(log_p)), large)
