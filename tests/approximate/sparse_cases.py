"""Data for the tests of svi. The shapes repeat, so that the tests share compilations."""

from functools import cache

import numpy as np

import autoconj
import likelihood_zoo as zoo

FEW, MANY, INDUCING = 40, 6000, 16
GRID = np.random.default_rng(99).uniform(-1.8, 1.8, (200, 2))


def truth(X):
    return np.sin(1.5 * X[:, 0]) + 0.5 * X[:, 1]


def noisy(rows, noise=0.2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (rows, 2))
    return X, truth(X) + noise * rng.standard_t(4, rows)


def error(fit, grid=GRID, scale=1.0, offset=0.0):
    """The root mean square distance of the posterior mean from the truth."""
    return np.sqrt(np.mean(((fit.predict_f(grid)[0] - offset) / scale - truth(GRID)) ** 2))


@cache
def robust():
    return autoconj.GP(zoo.student_t())


def minibatch_fit(X, y, model=None, **options):
    options = {"inducing": INDUCING, "batch_size": 256} | options
    return autoconj.svi(model or robust(), X, y, **options)


@cache
def reference_fit():
    return minibatch_fit(*noisy(MANY))


def assert_same_fit(fit, other):
    np.testing.assert_array_equal(fit.elbo_trace, other.elbo_trace)
    np.testing.assert_array_equal(fit.predict_f(GRID), other.predict_f(GRID))
