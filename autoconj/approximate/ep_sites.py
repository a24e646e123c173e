"""Expectation propagation as sites: all rows are updated at once, with damping. Traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.expectation import tilted_moments
from autoconj.likelihood.observations import weights_of
from autoconj.likelihood.sites import Sites

_OPS_PER_SWEEP = 3  # a factor, its inverse, and one product for the variances
MAX_CUBIC_OPS = 300 * _OPS_PER_SWEEP  # EP that converges at all takes tens of sweeps
# With less, the sweeps allowed would barely move the sites.
_SMALLEST_DAMPING = 0.02
# Precisions stay this far above 0, relative to the cavity's, so that their roots have gradients.
_SMALLEST_PRECISION = 1e-14


class Sweep(NamedTuple):
    """What one set of sites implies. Vectors are (n,)."""

    log_evidence: Array
    matched: Sites  # the sites that match the tilted moments
    mismatch: Array  # (2, n): how far those would move each marginal, in its own deviations


class _Search(NamedTuple):
    sites: Sites
    log_evidence: Array
    mismatch: Array
    damping: Array
    sweeps: Array
    done: Array


def sweep(
    likelihood: BaseLikelihood,
    obs: dict[str, Array],
    K: Array,
    prior_mean: Array,
    sites: Sites,
    copies: Array,
) -> Sweep:
    """EP's evidence at these sites, and the sites that it would move to."""
    conditioned = condition_dense(K, prior_mean, sites)
    mean, variance, ratio = conditioned.cavities(copies)
    log_mass, tilted_mean, tilted_variance = tilt(likelihood, obs, mean, variance, copies)
    count = jnp.maximum(copies, 1)  # of equal sites in a row's own
    precision = jnp.maximum(1 / tilted_variance - 1 / variance, _SMALLEST_PRECISION / variance)
    shift = (tilted_mean - mean) / variance + precision * tilted_mean
    matched, marginal = Sites(count * precision, count * shift), variance * ratio
    mismatch = jnp.stack(
        [
            (matched.precision - sites.precision) * marginal,
            count * (tilted_mean - conditioned.mean) / jnp.sqrt(marginal),
        ]
    )
    terms = log_mass + (variance * (conditioned.weights / count) ** 2 - jnp.log(ratio)) / 2
    return Sweep(jnp.sum(count * terms) - conditioned.complexity, matched, mismatch)


def tilt(
    likelihood: BaseLikelihood, obs: dict[str, Array], mean: Array, variance: Array, copies: Array
) -> tuple[Array, ...]:
    """The log mass, mean and variance of each cavity times the likelihood of what it lacks.

    That is one copy of a row, or all of a row that weighs less than 1. Padding has no likelihood.
    """
    power = jnp.where(copies > 0, jnp.minimum(copies, 1), 1)
    tilted = tilted_moments(likelihood, obs, mean, variance, power=power)
    pairs = zip(tilted, (jnp.zeros(()), mean, variance), strict=True)
    return tuple(jnp.where(copies > 0, new, old) for new, old in pairs)


def ep_sites(
    likelihood: BaseLikelihood,
    obs: dict[str, Array],
    K: Array,
    prior_mean: Array,
    start: Sites | None = None,
    tolerance: float | Array = 1e-10,
    copies: Array | None = None,
) -> tuple[Sites, Array, Array]:
    """The sites, the approximate log evidence, and the number of O(n³) operations used.

    It stops when the sum of squared mismatches, which is in nats, is below `tolerance`. A site
    whose precision would be negative gets none, and matches the mean only. `copies` replaces the
    sample weights in `obs`, and is 0 at rows that are padding.
    """
    weight = jnp.asarray(weights_of(obs)) if copies is None else copies

    def step(state: _Search) -> _Search:
        found = sweep(likelihood, obs, K, prior_mean, state.sites, weight)
        done = ~(jnp.sum(found.mismatch**2) > tolerance)
        # The share of the last mismatch that is left tells which damping would have removed it.
        left = jnp.vdot(found.mismatch, state.mismatch) / jnp.sum(state.mismatch**2)
        damping = jnp.where(left < 1, state.damping / (1 - left), state.damping)
        damping = jnp.clip(damping, _SMALLEST_DAMPING, jnp.minimum(2 * state.damping, 1.0))
        sites = jax.tree.map(
            lambda old, new: jnp.where(done, old, old + damping * (new - old)),
            state.sites,
            found.matched,
        )
        return _Search(sites, found.log_evidence, found.mismatch, damping, state.sweeps + 1, done)

    zeros = jnp.zeros_like(prior_mean)
    first = _Search(
        sites=Sites(zeros, zeros) if start is None else start,
        log_evidence=jnp.zeros(()),
        mismatch=jnp.stack([zeros, zeros]),
        damping=jnp.ones(()),
        sweeps=jnp.asarray(0),
        done=jnp.asarray(False),
    )
    last = jax.lax.while_loop(
        lambda state: ~state.done & (state.sweeps * _OPS_PER_SWEEP < MAX_CUBIC_OPS), step, first
    )
    return last.sites, last.log_evidence, last.sweeps * _OPS_PER_SWEEP
