"""Whether a fit misses structure: how much nearby rows' residuals would improve its predictions."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import logsumexp

from autoconj.approximate.svi.start import column_lengthscales
from autoconj.data.cluster import ClusterRows
from autoconj.data.dataset import Dataset
from autoconj.data.stream import Rows
from autoconj.gp.parameters.scales import spread_of
from autoconj.gp.solvers import nearest, search_tree
from autoconj.likelihood.base import BaseLikelihood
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
    tested = np.random.default_rng(0).permutation(len(data.X))[:_COMPARED_ROWS]
    if fit.data is None:
        mean, variance = fit.posterior.marginals(fit.model, data.X[tested])
    else:
        mean, variance = (part[tested] for part in fit.posterior.at_training_rows(fit.model)[2:])
    known = {name: column[tested] for name, column in data.obs.items()}
    y, classes = known.pop("y"), None if fit.classes is None else len(fit.classes)
    belief = Mixture.of_draws(fit.model.likelihood, mean[None], variance[None], known)
    return held_out_log_density(belief, y, classes)


@entry_point
def _gain_within(fit: VariationalFit, batches: int, pool: Dataset) -> float:
    count, spread = len(pool.X), spread_of(pool.X)
    if count <= _NEAREST:
        return 0.0
    tested = np.random.default_rng(0).permutation(count)[: batches * _TESTED_ROWS]
    # Always whole batches, so that a likelihood that needs JAX compiles one shape.
    padded = np.resize(tested, (-(-len(tested) // _TESTED_ROWS), _TESTED_ROWS))
    # What the kernel has missed may lie along columns that it ignores.
    metrics = [column_lengthscales(fit.model.kernel, spread), spread][: len(spread)]
    best = 0.0
    for scales in metrics:
        points = pool.X / scales
        tree = search_tree(points)
        gains = [_gains(fit, pool, _with_nearest(tree, points, own)) for own in padded]
        each = np.hstack(gains)[:, : len(tested)]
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
    readings, step = likelihood.latent_guess(obs), _UNITLESS_STEP
    if readings is not None:
        step = np.median(np.abs(readings - mean[..., 0])) / 2
    with np.errstate(all="ignore"):
        theirs = {name: column[1:] for name, column in obs.items()}, mean[1:], variance[1:]
        at = partial(_log_density, likelihood, *theirs)
        moves = step * np.eye(likelihood.latents)
        up, down = (np.stack([at(sign * move) for move in moves], -1) for sign in (1, -1))
        slope = np.nan_to_num((up - down) / (2 * step))
        curvature = np.maximum(np.nan_to_num((2 * at(0.0)[..., None] - up - down) / step**2), 0)
        newton = slope.sum(axis=0) / (curvature.sum(axis=0) + curvature.mean())
        own = {name: column[0] for name, column in obs.items()}, mean[0], variance[0]
        at = partial(_log_density, likelihood, *own)
        gains = np.stack([at(share * newton) for share in _SHARES]) - at(0.0)
    return capped(gains)


def capped(gains: NDArray) -> NDArray:
    """Rows' gains, kept within ten nats so that one gross outlier cannot decide their mean."""
    return np.clip(np.nan_to_num(gains), -10, 10)


def _log_density(
    likelihood: BaseLikelihood, obs: dict, mean: NDArray, variance: NDArray, move: NDArray | float
) -> NDArray:
    """The log predictive density, roughly and up to a constant, after a move of f's mean."""
    points = normal_points(8, likelihood.latents)
    f = mean + move + np.sqrt(variance) * points.reshape(len(points), *[1] * (mean.ndim - 1), -1)
    f = f if likelihood.has_several_latents else f[..., 0]
    return logsumexp(likelihood.host_log_density(obs, f), axis=0)
