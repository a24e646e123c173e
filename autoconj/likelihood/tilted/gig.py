"""Exact draws from the generalised inverse Gaussian law, with gamma and its inverse as limits."""

import jax.numpy as jnp
from jax import Array

from autoconj.likelihood.tilted.rejection import sample_by_rejection


def _log_density(x: Array, up: Array, down: Array) -> tuple[Array, Array]:
    """The concave log density of x = log(ω / mode), which is 0 at x = 0, and its slope."""
    grown, shrunk = jnp.expm1(jnp.minimum(x, 700.0)), jnp.expm1(jnp.minimum(-x, 700.0))
    return -up * (grown - x) - down * (shrunk + x), down * shrunk - up * grown


def _tangent(side: float, up: Array, down: Array) -> tuple[Array, Array]:
    """Where a tangent, drawn about one unit below the top, meets the top; and its decay length."""
    steep, gentle = (up, down) if side > 0 else (down, up)
    x = side * jnp.minimum(
        jnp.log1p(jnp.sqrt(2 / steep) + 1 / steep), jnp.sqrt(1.5 / gentle) + 1 / gentle
    )
    height, slope = _log_density(x, up, down)
    return x - height / slope, 1 / jnp.abs(slope)


def _propose(
    u: list[Array], up: Array, down: Array, left: Array, rise: Array, right: Array, fall: Array
) -> tuple[Array, Array]:
    flat = left - rise + u[0] * (rise + right - left + fall)
    log_envelope = jnp.where((flat < left) | (flat > right), jnp.log(u[1]), 0.0)
    x = jnp.clip(flat, left, right) + log_envelope * jnp.where(flat < left, rise, -fall)
    return x, u[2] <= jnp.exp(_log_density(x, up, down)[0] - log_envelope)


def sample_gig(stream: Array, power: Array, rate: Array, inverse_rate: Array) -> Array:
    """Draws with density ∝ ω^(power − 1)·exp(−rate·ω − inverse_rate/ω); all arguments are (n,).

    log ω is log-concave for all parameters, so one envelope fits them all: a flat top between two
    tangents (after Devroye). It accepts about 85% of its proposals.
    """
    root = jnp.sqrt(rate) * jnp.sqrt(inverse_rate)
    larger = (jnp.abs(power) + jnp.hypot(power, 2 * root)) / 2
    smaller = root * (root / larger)
    up, down = jnp.where(power > 0, larger, smaller), jnp.where(power > 0, smaller, larger)
    mode = jnp.where(power > 0, larger / rate, inverse_rate / larger)
    envelope = (up, down, *_tangent(-1.0, up, down), *_tangent(1.0, up, down))
    return mode * jnp.exp(sample_by_rejection(stream, _propose, envelope, jnp.isfinite(larger)))
