"""Several latents, censoring, weights, bounded y and categories, all in one fit.

Each problem has all the features that it can, so any pair of them meets in some fit. The
parameters are held near the truth, since learning them from censored rows is slow.
"""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import autoconj
from autoconj import Censored, kernels, plots
from tests.small_fits import SAMPLERS, from_zoo

pytestmark = pytest.mark.slow

ROWS = 40
_rng = np.random.default_rng(0)
X = pd.DataFrame({"dose": _rng.uniform(0, 3, ROWS), "site": _rng.choice(["a", "b", "c"], ROWS)})
NEW = pd.DataFrame({"dose": [0.7, 1.5, 2.3, 1.5], "site": ["a", "b", "c", "unseen"]})
WEIGHTS = np.resize([1, 2, 0, 1, 3], ROWS)
NOISE = _rng.standard_normal(ROWS)
METHODS = {
    "cavi": autoconj.cavi,
    "neighbours": functools.partial(autoconj.svi, inducing=8, neighbours=8),
    "mcmc": functools.partial(autoconj.mcmc, draws=100, warmup=30, chains=1),
}


def truth(rows):
    return np.sin(rows["dose"].to_numpy()) + rows["site"].map({"a": -1, "b": 0, "c": 1}).to_numpy()


def censored(values, low, high):
    """Values outside (low, high) are known only to be there."""
    lower, upper = np.minimum(values, high), np.maximum(values, low)
    return Censored(np.where(values < low, -np.inf, lower), np.where(values > high, np.inf, upper))


class Problem(NamedTuple):
    likelihood: Callable[[], Any]
    y: Censored
    values: np.ndarray  # three ordinary values of y, in order
    exceeds: Callable[..., np.ndarray]  # P(y > value), from the value, the params and each latent


@functools.cache
def logit_normal():
    h = "(log(y) - log(1 - y) - f)/sigma"
    return autoconj.Likelihood("exp(-r/2)", h, params={"sigma": 0.25}, support=(0, 1))


PROBLEMS = {
    "two latents": Problem(
        functools.partial(from_zoo, "heteroscedastic_gaussian"),
        censored(truth(X) + 0.15 * np.exp(X["dose"].to_numpy() / 3) * NOISE, -0.6, 1.9),
        np.array([-0.3, 1.0, 1.8]),
        lambda value, params, f, s: stats.norm.sf(value, f, np.exp(s)),
    ),
    "bounded": Problem(
        logit_normal,
        censored(special.expit(truth(X) + 0.25 * NOISE), 0.35, 0.87),
        np.array([0.4, 0.73, 0.85]),
        lambda value, params, f: stats.norm.sf(special.logit(value), f, params["likelihood.sigma"]),
    ),
}
COMBINATIONS = [("two latents", "cavi"), ("bounded", "neighbours"), ("bounded", "mcmc")]


def fitted(problem, method):
    likelihood = problem.likelihood()
    kernel, mean = {"f": kernels.RBF(1.0, [1.5, 1.0])}, {"f": 0.6}
    if "s" in likelihood.latent_names:
        kernel["s"], mean["s"] = kernels.Matern32(0.2, [3.0, 5.0]), -1.4
    model = autoconj.GP(likelihood, kernel, mean)
    with warnings.catch_warnings():
        if method in SAMPLERS:  # one short chain is fewer draws than they ask for
            warnings.simplefilter("ignore", autoconj.ConvergenceWarning)
        return problem, METHODS[method](model, X, problem.y, sample_weight=WEIGHTS, learn=False)


@pytest.fixture(scope="module", params=COMBINATIONS, ids="-".join)
def case(request):
    return fitted(PROBLEMS[request.param[0]], request.param[1])


@pytest.mark.parametrize("method", [autoconj.laplace, autoconj.ep])
def test_a_method_for_one_latent_names_the_alternative(method):
    problem = PROBLEMS["two latents"]
    with pytest.raises(ValueError, match="cavi"):
        method(autoconj.GP(problem.likelihood()), X, problem.y)


def test_f_is_found_and_an_unseen_category_is_less_certain(case):
    mean, variance = case[1].predict_f(NEW)
    np.testing.assert_allclose(mean[:3], truth(NEW[:3]), atol=0.35)
    assert variance[3] > 3 * variance[1]


def test_covariance_draws_and_predictor_agree_for_each_latent(case):
    fit = case[1]
    for latent in fit.model.likelihood.latent_names:
        mean, variance = fit.predict_f(NEW, latent=latent)
        centre, covariance = fit.predict_f(NEW, full_covariance=True, latent=latent)
        np.testing.assert_allclose([centre, covariance.diagonal()], [mean, variance], rtol=1e-6)
        scores = (fit.sample_f(NEW, 20_000, latent=latent) - mean) / np.sqrt(variance)
        correlation = covariance / np.sqrt(np.outer(variance, variance))
        np.testing.assert_allclose(scores.T @ scores / len(scores), correlation, atol=0.1)
    predict, rows = fit.predictor(latent=latent), fit.encode_inputs(NEW)
    np.testing.assert_allclose(predict(rows), [mean, variance], rtol=1e-5)
    slopes = jax.jit(jax.vmap(jax.grad(lambda row: sum(predict(row)))))(rows)
    above, below = (sum(fit.predict_f(rows + [h, 0], latent=latent)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes[:, 0], (above - below) / 2e-5, rtol=1e-3, atol=1e-5)


def test_survival_intervals_and_censored_scores_agree_with_scipy(case):
    problem, fit = case
    draws = [fit.sample_f(NEW, 20_000, latent=name) for name in fit.model.likelihood.latent_names]

    def exceeds(values):
        return problem.exceeds(values, fit.params, *draws).mean(axis=0)

    curves = fit.predict_survival(NEW, problem.values)
    np.testing.assert_allclose(curves.T, [*map(exceeds, problem.values)], atol=0.02)
    low, high = fit.predict_interval(NEW, 0.8)
    np.testing.assert_allclose([exceeds(low) - 0.9, exceeds(high) - 0.1], 0, atol=0.02)
    assert np.all((low < fit.predict(NEW)) & (fit.predict(NEW) < high))
    np.testing.assert_allclose(np.exp(fit.log_density(NEW, Censored(low, high))), 0.8, atol=0.01)


# Importance sampling from 100 draws is rough, and ArviZ says so.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_weighted_scores_are_those_of_repeated_rows(case):
    problem, fit = case
    copies = np.repeat(np.arange(ROWS), WEIGHTS)
    weighted = autoconj.compare({"fit": fit}, X, problem.y, sample_weight=WEIGHTS)["fit"]
    repeated = autoconj.compare({"fit": fit}, X.iloc[copies], problem.y[copies])["fit"]
    assert weighted == pytest.approx(repeated, rel=1e-3)
    if fit.data is not None:
        left_out = autoconj.compare({"fit": fit})["fit"]["log_density"]
        assert weighted["log_density"] - 0.5 < left_out < weighted["log_density"]


def test_a_saved_fit_is_the_same(case, tmp_path):
    problem, fit = case
    fit.save(tmp_path / "fit")
    again = autoconj.load(tmp_path / "fit")
    assert str(again.summary()) == str(fit.summary())
    assert "kernel.lengthscale[site]" in fit.summary()
    for latent in fit.model.likelihood.latent_names:
        np.testing.assert_allclose(*(f.predict_f(NEW, latent=latent) for f in (again, fit)))
    if fit.data is not None:
        np.testing.assert_equal(again.data.obs, fit.data.obs)


def test_plots_and_arviz_show_the_users_names(case):
    problem, fit = case
    matplotlib.use("Agg")
    latent = fit.model.likelihood.latent_names[-1]
    ax = plots.fit(fit, X, problem.y, column="site", levels=[0.8])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    assert plots.fit(fit, latent=latent).get_ylabel() == latent
    assert (
        plots.survival(fit, NEW, values=problem.values).get_legend().texts[3].get_text() == "row 3"
    )
    shown = plots.weights(fit, X, problem.y, column="site").lines[0].get_ydata()
    np.testing.assert_array_equal(np.isnan(shown), problem.y.lower < problem.y.upper)
    plots.trace(fit), plots.likelihood(fit)
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")
    if hasattr(fit, "to_arviz"):
        exported = fit.to_arviz()
        assert exported.posterior[latent].dims == ("chain", "draw", "row")
        np.testing.assert_array_equal(
            exported.observed_data["y_upper"], problem.y.upper[WEIGHTS > 0]
        )
