"""Likelihood terms at any number of points, in tiles of one shape so that each compiles once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.compiling import quick_jit
from autoconj.likelihood.expectation import is_gaussian, tilted_moments
from autoconj.likelihood.observations import is_censored
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.quadrature import normal_points

Term = Callable[..., Array]

JOINT_POINTS = 1024  # quasi-random, for an integral over K latents
_TILE = 64  # points that share one setting of the parameters
_STEP = 0.3  # of the trapezoid rule, in standard deviations
_STEPS = 24  # on each side: 7.2 standard deviations, which leave out 1e-12 of the mass


def conditional_term(likelihood: Any, obs: dict[str, Array], f: Array) -> Array:
    """log p(y|f)."""
    return likelihood.normalised_log_density(obs, f)


def marginal_term(likelihood: Any, obs: dict[str, Array], mean: Array, variance: Array) -> Array:
    """log p(y), with a Gaussian f integrated out."""
    return tilted_moments(likelihood, obs, mean, variance, normalised=True)[0]


def evidence_term(likelihood: Any, obs: dict[str, Array], mean: Array, variance: Array) -> Array:
    """`marginal_term` for the density that inference targets, which may not be normalised."""
    return tilted_moments(likelihood, obs, mean, variance)[0]


def quick_marginal_term(
    likelihood: Any, obs: dict[str, Array], mean: Array, variance: Array
) -> Array:
    """`marginal_term` by the trapezoid rule, at a tenth of the cost. NaN where that is in doubt."""
    if is_gaussian(likelihood, obs) and not likelihood.is_pseudo:
        return _gaussian_marginal(likelihood, obs, mean, variance)
    spread, peak = jnp.sqrt(variance), likelihood.latent_guess(obs)
    z = _STEP * np.arange(-_STEPS, _STEPS + 1)[:, None]
    beside_peak = [] if peak is None else [peak + spread * z[_STEPS - 1 : _STEPS + 2]]
    f = jnp.concatenate([mean + spread * z, *beside_peak])
    logs, around = jnp.split(likelihood.normalised_log_density(obs, f), [len(z)])
    logs -= z**2 / 2
    top = logs.max(axis=0)
    terms = jnp.exp(logs - top)
    total = terms.sum(axis=0)
    bend = jnp.where(terms[1:-1] > 1e-3, jnp.abs(jnp.diff(logs, 2, axis=0)), 0.0).max(axis=0)
    trusted = (
        (jnp.abs(2 * terms[::2].sum(axis=0) - total) < 1e-4 * total)
        & (terms[0] + terms[-1] < 1e-7)
        & (bend < 1)
    )
    if peak is None:
        trusted &= not likelihood.has_kink
    else:
        # A spike between the nodes, or beyond them, would leave no trace in the sums.
        resolved = (jnp.abs(jnp.diff(around, 2, axis=0)[0]) < 0.5) & (not likelihood.has_kink)
        trusted &= resolved | (around[1] - (peak - mean) ** 2 / (2 * variance) < top - 18)
    return jnp.where(trusted, top + jnp.log(total * _STEP / np.sqrt(2 * np.pi)), jnp.nan)


def _gaussian_marginal(
    likelihood: Any, obs: dict[str, Array], mean: Array, variance: Array
) -> Array:
    """Laplace's method, which is exact for Gaussian noise."""
    g, a, b = likelihood.affine(obs)
    omega = likelihood.omega(obs, 1.0)
    shrinkage = 1 + 2 * omega * a**2 * variance
    weight = (g - 2 * omega * a * (a * mean + b)) / shrinkage
    at_mode = likelihood.log_density(obs, mean + weight * variance)
    return at_mode - (weight**2 * variance + jnp.log(shrinkage)) / 2


def classes_term(likelihood: Any, obs: dict[str, Array], f: Array) -> Array:
    """log p(y|f) of every class on a last axis, given K latents. The classes share the work."""

    def of_class(code: Array) -> Array:
        return conditional_term(likelihood, {**obs, "y": jnp.full_like(obs["y"], code)}, f)

    return jax.vmap(of_class, out_axes=-1)(jnp.arange(f.shape[-1], dtype=f.dtype))


def marginal_classes_term(
    likelihood: Any, obs: dict[str, Array], mean: Array, variance: Array
) -> Array:
    """`classes_term` with independent Gaussian latents integrated out."""
    f = mean + jnp.sqrt(variance) * normal_points(JOINT_POINTS, mean.shape[-1])[:, None]
    return jax.nn.logsumexp(classes_term(likelihood, obs, f), axis=0) - np.log(len(f))


def weight_term(likelihood: Any, obs: dict[str, Array], mean: Array, variance: Array) -> Array:
    """E[omega] at the tilt c² = E[h²]."""
    return likelihood.omega(obs, likelihood.squared_tilt(obs, mean, variance))


def evaluate(
    term: Term, mixture: Mixture, setting: Any, row: Any, y: Any, *latents: np.ndarray
) -> np.ndarray:
    """`term` under the mixture's likelihood, at the given settings and rows' known quantities.

    All arguments broadcast. With K latents, each of `latents` has a further last axis.
    """
    extra = mixture.mean.shape[2:]
    own_shapes = [np.shape(x)[: np.ndim(x) - len(extra)] for x in latents]
    shape = np.broadcast_shapes(np.shape(setting), np.shape(row), np.shape(y), *own_shapes)
    if 0 in shape:
        return np.empty(shape)

    def flat(x: Any, trailing: tuple[int, ...] = ()) -> np.ndarray:
        return np.broadcast_to(x, shape + trailing).reshape(-1, *trailing)

    obs = {name: flat(column[row]) for name, column in mixture.known.items()}
    points = ({**obs, "y": flat(y).astype(np.float64)}, *(flat(x, extra) for x in latents))
    settings = flat(setting)
    likelihood = jax.device_put(mixture.likelihood)
    count = _tiles_a_call(term, likelihood, is_censored(obs))
    source, slot = (_by_setting if mixture.settings else _in_order)(settings, count * _TILE)
    on_tiles, results = quick_jit(_on_tiles, "term"), []
    for tiles in source.reshape(-1, count, _TILE):
        values = {name: column[settings[tiles[:, 0]]] for name, column in mixture.settings.items()}
        arguments = jax.tree.map(lambda x, tiles=tiles: x[tiles], points)
        results.append(np.asarray(on_tiles(term, likelihood, values, arguments)))
    trailing = results[0].shape[2:]
    return np.concatenate(results).reshape(-1, *trailing)[slot].reshape(shape + trailing)


def _tiles_a_call(term: Term, likelihood: Any, censored: bool) -> int:
    """Fewer tiles for costlier terms, so that padding wastes little time or memory."""
    # Normalising a pseudo-likelihood takes a quadrature over y at every point, unless y is a label.
    needs_total = likelihood.is_pseudo or likelihood.is_renormalised
    if term is marginal_classes_term or (needs_total and not likelihood.levels):
        return 1
    tiles = 4 if term in (marginal_term, evidence_term) else 32
    return tiles // 4 if censored else tiles


def _in_order(settings: np.ndarray, batch: int) -> tuple[np.ndarray, Any]:
    count = len(settings)
    return np.minimum(np.arange(count + -count % batch), count - 1), slice(count)


def _by_setting(settings: np.ndarray, batch: int) -> tuple[np.ndarray, Any]:
    """The point in each slot of the tiles, and the slot of each point. Spare slots repeat."""
    order = np.argsort(settings, kind="stable")
    counts = np.bincount(settings)
    spare = -counts % _TILE
    places = np.arange(len(order)) + np.repeat(np.cumsum(spare) - spare, counts)
    latest = np.zeros(places[-1] + 1 + -(places[-1] + 1) % batch, dtype=np.intp)
    latest[places] = np.arange(len(order))
    slot = np.empty_like(order)
    slot[order] = places
    return order[np.maximum.accumulate(latest)], slot


def _on_tiles(term: Term, likelihood: Any, values: dict[str, Array], points: tuple) -> Array:
    def on_tile(own: dict[str, Array], tile: tuple) -> Array:
        return term(likelihood.with_values(own), *tile)

    return jax.vmap(on_tile)(values, points)
