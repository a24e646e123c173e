"""Exact posterior moments of tiny models by brute force, in NumPy and SciPy alone.

The integral over parameters and latent values is a scrambled Sobol sum over the prior, weighted by
the likelihood. Independent scramblings give its error, which enters each comparison together with
the chain's own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

SCRAMBLINGS = 8
BATCHES = 40


class Estimate(NamedTuple):
    mean: float
    error: float


def rbf(X, variance, lengthscale):
    """(points, n, n) covariances from (points,) variances and (points[, d]) lengthscales."""
    X = np.reshape(X, (len(X), -1))
    scaled = X / np.reshape(lengthscale, (len(lengthscale), 1, -1))
    squares = ((scaled[:, :, None] - scaled[:, None]) ** 2).sum(-1)
    return np.reshape(variance, (-1, 1, 1)) * (np.exp(-squares / 2) + 1e-9 * np.eye(len(X)))


def statistics(draws):
    """What is compared, each (points,): every quantity, its square and its product with each other.

    `draws` maps "f" and parameter names to (points, ...). Parameters pass through arcsinh(10 x),
    which is nearly a logarithm and takes either sign, so heavy tails leave the errors finite.
    """
    columns = {}
    for name in sorted(draws):
        values = draws[name] if name == "f" else np.arcsinh(10 * draws[name])
        for index, column in enumerate(values.reshape(len(values), -1).T):
            columns[f"{name}[{index}]"] = column
    names = list(columns)
    pairs = [(a, b) for start, a in enumerate(names) for b in names[start:]]
    return columns | {f"{a} * {b}": columns[a] * columns[b] for a, b in pairs}


def exact_moments(priors, prior_of_f, log_likelihood, shape, log2_points=15):
    """The posterior mean of each of `statistics`.

    priors: name -> frozen SciPy distribution, or a list of them for a vector parameter.
    prior_of_f(values) -> mean, which broadcasts to (points, *shape), and covariance (points, n, n).
    log_likelihood(values, f) -> (points, n), where f is (points, *shape).
    `values` maps each name to (points,) or (points, size); `shape` is (n,) or (n, classes).
    """
    latents = int(np.prod(shape))
    width = latents + sum(np.size(prior) for prior in priors.values())
    replicates = []
    for seed in range(SCRAMBLINGS):
        cube = stats.qmc.Sobol(width, seed=seed).random_base2(log2_points).clip(1e-12, 1 - 1e-12)
        columns = iter(cube[:, latents:].T)
        values = {
            name: np.stack([part.ppf(next(columns)) for part in prior], axis=1)
            if isinstance(prior, list)
            else prior.ppf(next(columns))
            for name, prior in priors.items()
        }
        mean, covariance = prior_of_f(values)
        white = special.ndtri(cube[:, :latents]).reshape(len(cube), shape[0], -1)
        f = mean + (np.linalg.cholesky(covariance) @ white).reshape(len(cube), *shape)
        weights = special.softmax(log_likelihood(values, f).sum(axis=1))
        replicates.append({k: weights @ v for k, v in statistics(values | {"f": f}).items()})
    return {name: _pooled([each[name] for each in replicates]) for name in replicates[0]}


def z_scores(draws, exact):
    """Errors of the chains' averages in standard errors, from `fit.draws` and `exact_moments`.

    The chains' standard error comes from batch means, so BATCHES must divide the number of draws
    and each batch must be far longer than the autocorrelation time.
    """
    flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in draws.items()}
    sampled = statistics(flat)
    assert sampled.keys() == exact.keys()
    scores = {}
    for name, column in sampled.items():
        chain = _pooled(column.reshape(BATCHES, -1).mean(axis=1))
        scores[name] = (chain.mean - exact[name].mean) / np.hypot(chain.error, exact[name].error)
    return scores


def assert_matches(draws, exact, least_ess=400, limit=4.5):
    """No average is `limit` standard errors out, and those errors are small enough to tell.

    With 40 batches one score passes 4.5 by chance with probability 6e-5. A chain that barely moves
    would hide behind its wide errors, so every quantity must also be worth `least_ess` draws.
    """
    scores = z_scores(draws, exact)
    worst = max(scores, key=lambda name: abs(scores[name]))
    assert abs(scores[worst]) < limit, f"{worst} is {scores[worst]:.1f} standard errors out"
    for name, value in draws.items():
        series = value.reshape(value.shape[0] * value.shape[1], -1)
        ranks = stats.rankdata(series, axis=0)
        batch_means = ranks.reshape(BATCHES, -1, ranks.shape[1]).mean(axis=1)
        ess = (BATCHES * ranks.var(axis=0) / batch_means.var(axis=0, ddof=1)).min()
        assert ess > least_ess, f"{name} is worth only {ess:.0f} independent draws"


def _pooled(replicates):
    return Estimate(np.mean(replicates), stats.sem(replicates))
