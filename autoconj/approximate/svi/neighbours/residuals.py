"""Whether a fit misses structure: how much nearby rows' residuals would improve its predictions."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import logsumexp

from autoconj.approximate.svi.neighbours.start import lengthscale_metric, unit_metric
from autoconj.approximate.weights import copies_of
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import Rows
from autoconj.gp.solvers import nearest, search_tree
from autoconj.likelihood.base import BaseLikelihood, Observations
from autoconj.likelihood.observations import WEIGHT, weights_of
from autoconj.likelihood.predictive.density import held_out_log_density
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.quadrature import normal_points
from autoconj.results.gaussian import VariationalFit
from autoconj.runtime import entry_point

# Rows that are tested resolve a gain of 0.01 nats. Their neighbours come from a pool of so many
# rows for each, read in runs, since in a sorted series the next rows are the nearest.
_TESTED_ROWS, _POOL_A_ROW, _RUN = 1024, 25, 32
_NEAREST = 6
# Enough to tell two fits apart by about 0.005 nats a row.
_COMPARED_ROWS = 4096
# The shares of the neighbours' pooled Newton step that are tried.
_SHARES = (0.125, 0.25, 0.5, 1.0)
# A gain within this many standard errors of 0 counts as none. By chance that is passed about once
# in ten thousand, since the best of the shares gains twice its error only at four deviations.
_STANDARD_ERRORS = 2.0
# For differences in f, where y gives it no unit: small, since large counts resolve f finely.
_UNITLESS_STEP = 0.01
# A scale at which all rows of one category are nearer than any row of another.
_OWN_CATEGORY_FIRST = 1e-3


def missed_gain(fit: VariationalFit, rows: Rows | ClusterRows, batches: int = 1) -> float:
    """The nats a row that are gained by moving each row's f the way that its neighbours point.

    It is a low estimate of what the neighbours solver gains. More `batches` make it more precise.
    """
    runs = -(-rows.count // _RUN)
    wanted = min(runs, batches * _TESTED_ROWS * _POOL_A_ROW // _RUN)
    starts = _RUN * np.sort(np.random.default_rng(0).choice(runs, wanted, replace=False))
    pool = (starts[:, None] + np.arange(_RUN)).ravel()
    return rows.apply(partial(_gain_within, fit, batches), pool[pool < rows.count])


def sample_scores(fit: VariationalFit, data: Dataset) -> NDArray:
    """The log predictive densities of a fixed sample of the training rows.

    A fit with neighbours leaves each row out. One without has seen them, which favours it a little.
    """
    tested = _compared_rows(data)
    if fit.data is None:
        mean, variance = fit.posterior.marginals(fit.model, data.X[tested])
    else:
        mean, variance = (part[tested] for part in fit.posterior.at_training_rows(fit.model)[2:])
    return _scores(fit, data, tested, mean, variance)


def compile_scores(fit: VariationalFit, data: Dataset) -> None:
    """Compile the slower rule that scores f far wider than the noise, as with neighbours it is."""
    mean, variance = fit.posterior.marginals(fit.model, data.X[:1])
    _scores(fit, data, np.arange(1), mean, 1e6 * variance)


def _scores(
    fit: VariationalFit, data: Dataset, rows: NDArray, mean: NDArray, variance: NDArray
) -> NDArray:
    known = {name: column[rows] for name, column in data.obs.items() if name != WEIGHT}
    y, classes = known.pop("y"), None if fit.classes is None else len(fit.classes)
    belief = Mixture.of_draws(fit.model.likelihood, mean[None], variance[None], {})
    return held_out_log_density(replace(belief, known=known), y, classes)


def gain_over(scores: NDArray, fit: VariationalFit, data: Dataset) -> float:
    """The nats a row by which `fit` beats these `sample_scores`."""
    weights = copies_of(data)[_compared_rows(data)]
    return float(np.average(_capped(sample_scores(fit, data) - scores), weights=weights))


def _compared_rows(data: Dataset) -> NDArray:
    return np.random.default_rng(0).permutation(len(data.X))[:_COMPARED_ROWS]


@entry_point
def _gain_within(fit: VariationalFit, batches: int, pool: Dataset) -> float:
    count, unit = len(pool.X), unit_metric(fit.model, pool.X)
    if count <= _NEAREST:
        return 0.0
    tested = np.random.default_rng(0).permutation(count)[: batches * _TESTED_ROWS]
    # Always whole batches, so that a likelihood that needs JAX compiles one shape.
    padded = np.resize(tested, (-(-len(tested) // _TESTED_ROWS), _TESTED_ROWS))
    weights = copies_of(pool)[tested]
    # What the kernel has missed may lie along columns that it ignores, or within categories.
    is_category = np.isin(range(len(unit.scales)), unit.categories)
    even = unit._replace(scales=np.where(is_category, _OWN_CATEGORY_FIRST, unit.scales))
    best = 0.0
    for metric in [lengthscale_metric(fit.model, unit), even][: len(unit.scales)]:
        points = metric.points(pool.X)
        tree = search_tree(points)
        gains = [_gains(fit, pool, _with_nearest(tree, points, own)) for own in padded]
        each = np.hstack(gains)[:, : len(tested)] * weights / weights.mean()
        gain, error = each.mean(axis=1), each.std(axis=1) / np.sqrt(len(tested))
        best = max(best, *np.where(gain > _STANDARD_ERRORS * error, gain, 0))
    return float(best)


def _with_nearest(tree: KDTree, points: NDArray, own: NDArray) -> NDArray:
    """(1 + neighbours, rows): each row's number, and those of the nearest others."""
    near = nearest(tree, points[own], _NEAREST + 1)
    others_first = np.argsort(near == own[:, None], axis=1, kind="stable")
    return np.vstack([own, np.take_along_axis(near, others_first, axis=1).T[:_NEAREST]])


def _gains(fit: VariationalFit, pool: Dataset, groups: NDArray) -> NDArray:
    """(shares, rows): the rise in each tested row's log predictive density."""
    likelihood = fit.model.likelihood
    distinct, places = np.unique(groups, return_inverse=True)
    moments = fit.posterior.marginals(fit.model, pool.X[distinct])
    mean, variance = (m.reshape(len(m), -1)[places.reshape(groups.shape)] for m in moments)
    obs = {name: column[groups] for name, column in pool.obs.items()}
    f = mean + np.sqrt(variance) * _points(likelihood.latents)[:, None, None]
    f = f if likelihood.has_several_latents else f[..., 0]
    own, theirs = ({name: column[rows] for name, column in obs.items()} for rows in (0, np.s_[1:]))
    with np.errstate(all="ignore"):
        if fit.model.value_shape:
            newton = _pooled_step(
                theirs, *jax.device_get(_derivatives(likelihood, theirs, f[:, 1:]))
            )
        elif likelihood.has_several_latents:
            steps = []
            for k in range(likelihood.latents):
                one, given = likelihood.given_others(k, theirs, f[:, 1:])
                steps.append(_pooled_step(theirs, *_differences(one, given, f[:, 1:, ..., k])))
            newton = np.stack(steps, axis=-1)
        else:
            newton = _pooled_step(theirs, *_differences(likelihood, theirs, f[:, 1:]))
        after = [_log_density(likelihood, own, f[:, 0] + share * newton) for share in _SHARES]
        return _capped(np.stack(after) - _log_density(likelihood, own, f[:, 0]))


def _pooled_step(obs: dict, slope: NDArray, curvature: NDArray) -> NDArray:
    """A damped Newton step for the rows on the first axis together."""
    slope, curvature = np.nan_to_num(slope), np.maximum(np.nan_to_num(curvature), 0)
    slope, curvature = ((part.T * np.transpose(weights_of(obs))).T for part in (slope, curvature))
    return slope.sum(axis=0) / (curvature.sum(axis=0) + curvature.mean())


def _capped(gains: NDArray) -> NDArray:
    """Rows' gains, kept within ten nats so that one gross outlier cannot decide their mean."""
    return np.clip(np.nan_to_num(gains), -10, 10)


def _points(latents: int) -> NDArray:
    """A few draws (8, K) of N(0, I), which stand for f's uncertainty."""
    if latents == 1:
        return normal_points(8, 1)
    half = np.random.default_rng(0).standard_normal((4, latents))
    return np.concatenate([half, -half])


def _log_density(likelihood: BaseLikelihood, obs: Observations, f: NDArray) -> NDArray:
    """The log predictive density, up to a constant, from draws of f on the first axis."""
    return logsumexp(likelihood.host_log_density(obs, f), axis=0)


def _differences(
    likelihood: BaseLikelihood, obs: Observations, f: NDArray
) -> tuple[NDArray, NDArray]:
    """The slope and curvature of `_log_density` in a move of f, with nothing compiled."""
    readings = likelihood.latent_guess(obs)
    step = _UNITLESS_STEP if readings is None else np.median(np.abs(readings - f.mean(axis=0))) / 2
    down, here, up = (_log_density(likelihood, obs, f + move) for move in (-step, 0, step))
    return (up - down) / (2 * step), (2 * here - up - down) / step**2


@jax.jit
def _derivatives(likelihood: Any, obs: dict, f: Array) -> tuple[Array, Array]:
    """As `_differences`, for all classes of a softmax at once."""
    slope = jax.grad(lambda f: jax.nn.logsumexp(likelihood.log_density(obs, f), axis=0).sum())(f)
    return slope.sum(axis=0), -likelihood.curvature(f).mean(axis=0)
