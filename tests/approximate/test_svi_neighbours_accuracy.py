"""svi with neighbours against dense cavi and known truths, for each kind of likelihood."""

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import poisson

import autoconj
from autoconj import GP, kernels
from tests.small_fits import from_zoo

pytestmark = pytest.mark.slow
ROWS = 500
_rng = np.random.default_rng(0)
X, NEW = _rng.uniform(0, 6, (ROWS, 2)), _rng.uniform(0, 6, (100, 2))
LATENTS = np.linalg.cholesky(kernels.Matern12(2.0, 1.5)(X)) @ _rng.normal(size=(ROWS, 3))
F, EXPOSURE = LATENTS[:, 0], _rng.uniform(1, 50, ROWS)
CASES = {
    "student_t": (F + 0.5 * _rng.standard_t(3, ROWS), {}),
    "logistic": (_rng.logistic(size=ROWS) < F, {}),
    "poisson": (_rng.poisson(EXPOSURE * np.exp(F)), {"known": {"exposure": EXPOSURE}}),
    "ordinal_probit": (np.digitize(F + _rng.normal(size=ROWS), [-1, 0, 1]), {}),
    "softmax": (_rng.multinomial(1, softmax(LATENTS, axis=1)).argmax(axis=1), {}),
}


def errors(fit, dense):
    """Of the mean, in dense standard deviations, and of the log variance."""
    (mean, variance), (expected, spread) = fit.predict_f(NEW), dense.predict_f(NEW)
    return np.sqrt(
        [np.mean((mean - expected) ** 2 / spread), np.mean(np.log(variance / spread) ** 2)]
    )


@pytest.mark.parametrize("name", CASES)
def test_with_parameters_held_it_approaches_dense_cavi(name):
    (y, options), values = CASES[name], {"levels": 4} if name == "ordinal_probit" else {}
    model = GP(from_zoo(name, **values), kernels.Matern12(2.0, 1.5))
    dense = autoconj.cavi(model, X, y, learn=False, **options)
    few, many = (
        autoconj.svi(model, X, y, learn=False, inducing=16, neighbours=count, **options)
        for count in (4, 64)
    )
    assert np.all(errors(many, dense) < np.minimum(0.05, errors(few, dense) / 2))
    assert many.elbo == pytest.approx(dense.elbo, abs=3)


def test_learned_parameters_are_as_good_as_dense_cavi_s():
    model, y = GP(from_zoo("student_t"), kernels.Matern12(lengthscale=1.0)), CASES["student_t"][0]
    fit = autoconj.svi(model, X, y, inducing=16, neighbours=64)
    at_ours = autoconj.cavi(fit.model, X, y, learn=False)
    assert at_ours.elbo > autoconj.cavi(model, X, y).elbo - 1
    assert np.all(errors(fit, at_ours) < 0.1)


def test_a_rough_series_gives_back_its_nu_and_covers_new_rows():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 300, 9000)
    y = np.sin(x / 40) + np.sin(2 * x) + 0.2 * rng.standard_t(3, len(x))
    fit = autoconj.svi(GP(from_zoo("student_t")), x[:7000], y[:7000])
    assert fit.params["likelihood.nu"] == pytest.approx(3, rel=0.2)
    low, high = fit.predict_interval(x[7000:], 0.9)
    assert 0.87 < np.mean((low < y[7000:]) & (y[7000:] < high)) < 0.93


def test_repeated_rows_and_many_idle_columns():
    rng = np.random.default_rng(2)
    distinct = np.column_stack([rng.uniform(0, 60, 800), rng.random((800, 53)) < 0.01])
    rows = np.repeat(distinct, 4, axis=0)
    y = np.sin(2 * rows[:, 0]) + 0.3 * rng.normal(size=len(rows))
    fit = autoconj.svi(GP(from_zoo("gaussian")), rows, y, inducing=16, neighbours="auto")
    new = distinct[:200] + 0.1 * np.eye(54)[0]
    assert np.std(fit.predict(new) - np.sin(2 * new[:, 0])) < 0.12
    assert fit.params["likelihood.sigma"] == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize("name", ["softmax", "poisson"])
def test_labels_and_counts_take_neighbours_where_they_help(name):
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 100, 2600)
    f = 2 * np.sin(2 * x[:, None] + [0, 2, 4])
    if name == "softmax":
        y = rng.multinomial(1, softmax(f, axis=1)).argmax(axis=1)
        best = np.log(softmax(f, axis=1)[np.arange(len(y)), y])
    else:
        y = rng.poisson(rate := 100 * np.exp(f[:, 0]))
        best = poisson.logpmf(y, rate)
    fit = autoconj.svi(GP(from_zoo(name)), x[:2100], y[:2100], inducing=8, neighbours="auto")
    assert fit.log_density(x[2100:], y[2100:]).mean() > best[2100:].mean() - 0.15
    if name == "poisson":
        mean, variance = fit.predict_f(x[2100:])
        assert 0.6 < np.std((mean - np.log(rate[2100:])) / np.sqrt(variance)) < 1.3
