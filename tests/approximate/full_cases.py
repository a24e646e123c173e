"""Data, models and brute-force oracles for the tests of cavi, laplace and ep."""

import numpy as np
from scipy import optimize, special
from sklearn.gaussian_process import kernels as sk

from autoconj import GP, kernels

VARIANCE, LENGTHSCALE = 2.0, 0.8
SKLEARN_KERNEL = sk.ConstantKernel(VARIANCE) * sk.RBF(LENGTHSCALE)
GRID = np.linspace(-2.5, 2.5, 11)[:, None]


def given(likelihood, variance=VARIANCE):
    """The model that SKLEARN_KERNEL describes."""
    return GP(likelihood, kernels.RBF(variance, LENGTHSCALE), mean="zero")


def readings(rows=40, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 1))
    return X, np.sin(1.5 * X[:, 0]) + 0.15 * rng.standard_t(3, rows)


def labels(rows=40, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 1))
    return X, (rng.random(rows) < special.expit(3 * np.sin(1.5 * X[:, 0]))).astype(int)


def best_gaussian(K, log_density):
    """The largest ELBO over all Gaussians, and that Gaussian's marginals, by direct search."""
    z = np.linspace(-8, 8, 4001)[:, None]
    weights, root, n = special.softmax(-(z[:, 0] ** 2) / 2), np.linalg.cholesky(K), len(K)
    lower = np.tril_indices(n)

    def unpack(x):
        factor = np.zeros((n, n))
        factor[lower] = x[n:]
        divergence = (x @ x - n) / 2 - np.log(np.abs(np.diag(factor))).sum()
        return root @ x[:n], np.sum((root @ factor) ** 2, axis=1), divergence

    def loss(x):
        mean, variance, divergence = unpack(x)
        return divergence - weights @ log_density(mean + np.sqrt(variance) * z).sum(axis=1)

    found = optimize.minimize(loss, np.append(np.zeros(n), 0.5 * np.eye(n)[lower]), method="BFGS")
    return -found.fun, *unpack(found.x)[:2]


def assert_local_maximum(method, fit, X, y, objective, **options):
    """No learned parameter can be moved by 3% to any profit, by fits that use no gradient."""
    top = objective(fit)
    for name, value in fit.params.items():
        for factor in (0.97, 1.03):
            moved = fit.model.with_values({name: np.asarray(value * factor)})
            assert objective(method(moved, X, y, learn=False, **options)) < top + 1e-4, name
