"""Laplace's approximation as sites: the mode of p(f | y) and the curvature there. Traceable."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.solvers import condition_dense
from autoconj.likelihood.base import BaseLikelihood
from autoconj.likelihood.censoring import as_exact
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.likelihood.observations import censored_rows, is_censored, weights_of
from autoconj.likelihood.sites import Sites

MAX_CUBIC_OPS = 200  # Newton takes about ten steps, and reweighting heavy tails about a hundred
# The line search tries all of these at once. Newton's own step comes first.
_STEP_LENGTHS = np.concatenate([[1.0, 2.0, 4.0], 0.5 ** np.arange(1, 40), [0.0]])
_ROUNDING = 1e-14  # the log posterior's error, relative to its size


class _Search(NamedTuple):
    weights: Array
    offset: Array  # f − prior_mean
    sites: Sites
    iterations: Array
    done: Array


def slope_and_curvature(
    likelihood: BaseLikelihood, obs: dict[str, Array], f: Array
) -> tuple[Array, Array]:
    """The first derivative of the log density in f, and minus the second."""
    slope_at = jax.grad(lambda f: likelihood.log_density(obs, f).sum())
    return jax.jvp(slope_at, (f,), (-jnp.ones_like(f),))


def laplace_sites(
    likelihood: BaseLikelihood,
    obs: dict[str, Array],
    K: Array,
    prior_mean: Array,
    start: Sites | None = None,
    tolerance: float | Array = 1e-12,
    copies: Array | None = None,
) -> tuple[Sites, Array, Array]:
    """The sites, the approximate log evidence, and the number of factorisations used.

    Newton's method with a line search runs until a step gains less than `tolerance`. Negative
    curvature counts as 0. A kink has no curvature, so it is rounded off by the augmented bound.
    `copies` replaces the sample weights in `obs`, and is 0 at rows that are padding.
    """
    weight = weights_of(obs) if copies is None else copies
    rounded = likelihood.has_kink and likelihood.is_super_gaussian
    mixture = cast(CompiledLikelihood, likelihood)  # used only if it is super-Gaussian
    # On a censored row the augmentation, at the stand-in for y, only guides the search.
    stand_ins, blur = as_exact(obs), jnp.zeros_like(prior_mean)
    if rounded:
        blur += 0.25 / (mixture.affine(stand_ins)[1] ** 2 + 1 / jnp.diagonal(K))

    def unless_censored(of_exact: Array, of_interval: Callable[[], Array]) -> Array:
        return (
            jnp.where(censored_rows(obs), of_interval(), of_exact) if is_censored(obs) else of_exact
        )

    def log_density(f: Array) -> Array:
        if not rounded:
            return weight * likelihood.log_density(obs, f)
        bound = likelihood.augmented_bound(stand_ins, f, blur)
        return weight * unless_censored(bound, lambda: likelihood.log_density(obs, f))

    def reweighted(f: Array, variance: Array) -> Array:
        return jnp.stack(mixture.augmented_sites(stand_ins, f, variance))

    def quadratic(f: Array, searching: bool) -> Array:
        slope, curvature = slope_and_curvature(likelihood, obs, f)
        # A step needs some curvature at outliers too, and the augmentation gives a safe one.
        safe = reweighted(f, blur)[0] if searching and likelihood.is_super_gaussian else 0.0
        precision = jnp.where(curvature > 0, curvature, safe)
        return jnp.stack([precision, slope + precision * f])

    def sites_at(f: Array, searching: bool) -> Sites:
        newton = partial(quadratic, f, searching)
        return Sites(
            *weight * (unless_censored(reweighted(f, blur), newton) if rounded else newton())
        )

    def step(state: _Search) -> _Search:
        target = condition_dense(K, prior_mean, state.sites)
        lengths = _STEP_LENGTHS[:, None]
        weights = state.weights + lengths * (target.weights - state.weights)
        offsets = state.offset + lengths * (target.mean - prior_mean - state.offset)
        values = jnp.sum(log_density(prior_mean + offsets) - weights * offsets / 2, axis=1)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        rounding = _ROUNDING * (jnp.abs(values.max()) + jnp.sum(weight * jnp.ones(len(K))))
        best = jnp.argmax(values >= values.max() - rounding)
        # The first sites were not made at the current point, so they may gain nothing.
        done = (state.iterations > 0) & ~(values[best] - values[-1] > tolerance + rounding)
        sites = sites_at(prior_mean + offsets[best], searching=True)
        return _Search(weights[best], offsets[best], sites, state.iterations + 1, done)

    if start is None and likelihood.is_super_gaussian:
        start = Sites(*weight * reweighted(prior_mean, jnp.diagonal(K)))
    elif start is None:
        start = sites_at(prior_mean, searching=True)
    zeros = jnp.zeros_like(prior_mean)
    found = jax.lax.while_loop(
        lambda state: ~state.done & (state.iterations + 1 < MAX_CUBIC_OPS),
        step,
        _Search(zeros, zeros, start, jnp.asarray(0), jnp.asarray(False)),
    )
    sites = sites_at(prior_mean + found.offset, searching=False)
    conditioned = condition_dense(K, prior_mean, sites)
    log_evidence = log_density(conditioned.mean).sum() - conditioned.complexity
    return sites, log_evidence, found.iterations + 1
