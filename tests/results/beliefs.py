"""Fits whose belief about f is known exactly, and SciPy quadrature over such a belief."""

import numpy as np
from scipy import integrate, stats

import autoconj
from autoconj import kernels, means
from autoconj.data.dataset import prepare
from autoconj.gp.solvers import FactoredPredictor
from autoconj.gp.starting import start
from autoconj.results.gaussian import VariationalFit
from autoconj.results.sampled import SampledFit
from autoconj.runtime import entry_point

_STARTS = {"binary": [0, 1, 1], "ordinal": [0, 1, 2], "categorical": [0, 1, 2]}


def with_values(likelihood, **values):
    params = likelihood.params
    return likelihood.with_params(
        {name: params[name].replace(value=np.asarray(float(x))) for name, x in values.items()}
    )


@entry_point
def transparent_fit(likelihood, labels=None):
    """A fit for which the row (m, s) of X has f ~ N(m, s²)."""
    kernel = kernels.Linear(1.0, columns=1)
    model = autoconj.GP(likelihood, kernel, means.Linear(0.0, np.array([1.0, 0.0])))
    y = _STARTS.get(likelihood.support, [1, 2, 3]) if labels is None else labels
    X = np.arange(2.0 * len(y)).reshape(-1, 2)
    required = {name: 5.0 for name, default in likelihood.known.items() if default is None}
    data = prepare(likelihood, X, y, required)
    nothing = FactoredPredictor(X[:1], np.zeros(1), np.zeros((1, 1)), np.zeros((0, 1)))
    return VariationalFit(
        method="svi",
        model=start(model, data),
        schema=data.schema,
        data=None,
        posterior=nothing,
        elbo=0.0,
        elbo_trace=np.zeros(1),
        converged=True,
    )


@entry_point
def sampled_fit(model, X, y, draws, sample_weight=None):
    data = prepare(model.likelihood, X, y, None, sample_weight)
    model = start(model, data)
    return SampledFit(
        method="gibbs", model=model, schema=data.schema, data=data, draws=draws, stats={}
    )


def average(function, mean, spread, peak=0.0, width=1.0):
    """E[function(f)] for f ~ N(mean, spread²), where `function` bends within `width` of `peak`."""
    if spread == 0:
        return function(mean)
    graded = width * np.geomspace(1e-3, 1e9, 25)
    edges = np.concatenate(
        [mean + spread * np.arange(-12, 13), [peak], peak + graded, peak - graded]
    )
    edges = np.unique(edges[np.abs(edges - mean) <= 40 * spread])

    def on_every_panel(u):
        f = edges[:-1] + np.diff(edges) * u[:, None]
        return (np.diff(edges) * stats.norm.pdf(f, mean, spread) * function(f)).sum(axis=1)

    return integrate.fixed_quad(on_every_panel, 0, 1, n=60)[0]


def rbf(A, B, variance, lengthscale):
    return variance * np.exp(-0.5 * (((A[:, None] - B) / lengthscale) ** 2).sum(axis=-1))
