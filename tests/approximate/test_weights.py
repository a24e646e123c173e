"""A row of weight w counts as w copies of itself."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor

import autoconj
import likelihood_zoo as zoo
from autoconj import kernels
from autoconj.approximate.ep_sites import ep_sites
from autoconj.approximate.laplace_sites import laplace_sites
from autoconj.approximate.weights import WeightedDraws
from autoconj.likelihood.observations import WEIGHT
from tests.approximate import sparse_cases
from tests.approximate.full_cases import GRID, SKLEARN_KERNEL, given, labels, readings

COPIES = np.random.default_rng(1).integers(0, 4, 40)
slow = pytest.mark.slow


def apart(X, copies):
    """The repeated rows, moved just enough that a method cannot merge them again."""
    repeated = X.repeat(copies, axis=0)
    return repeated + 1e-11 * np.arange(len(repeated))[:, None]


@pytest.mark.parametrize(
    "method",
    [
        autoconj.cavi,
        pytest.param(autoconj.laplace, marks=slow),
        pytest.param(autoconj.ep, marks=slow),
        pytest.param(autoconj.svi, marks=slow),
    ],
)
def test_fractional_weights_divide_the_variance_of_gaussian_noise(method):
    (X, y), weights = readings(), np.random.default_rng(2).lognormal(0, 1.5, 40)
    fit = method(given(zoo.gaussian(0.3)), X, y, sample_weight=weights, learn=False)
    exact = GaussianProcessRegressor(SKLEARN_KERNEL, alpha=0.09 / weights, optimizer=None).fit(X, y)
    mean, deviation = exact.predict(GRID, return_std=True)
    np.testing.assert_allclose(fit.predict_f(GRID), [mean, deviation**2], atol=1e-6)
    at_peaks = weights * stats.norm.logpdf(0, 0, 0.3) - stats.norm.logpdf(0, 0, 0.3 / weights**0.5)
    found = fit.elbo if hasattr(fit, "elbo") else fit.log_evidence
    assert found == pytest.approx(exact.log_marginal_likelihood_value_ + at_peaks.sum(), abs=1e-4)


def test_cavi_learns_the_same_from_weights_as_from_shuffled_copies():
    (X, y), model = readings(), autoconj.GP(zoo.student_t())
    weighted = autoconj.cavi(model, X, y, sample_weight=COPIES)
    rows = np.random.default_rng(3).permutation(np.arange(40).repeat(COPIES))
    repeated = autoconj.cavi(model, X[rows], y[rows])
    np.testing.assert_allclose(weighted.predict_f(GRID), repeated.predict_f(GRID), atol=1e-10)
    assert weighted.elbo == repeated.elbo


@slow
@pytest.mark.parametrize("method", [autoconj.cavi, autoconj.laplace, autoconj.ep])
def test_weights_equal_copies_that_have_sites_of_their_own(method):
    (X, y), model = labels(), autoconj.GP(zoo.logistic())
    weighted = method(model, X, y, sample_weight=COPIES)
    repeated = method(model, apart(X, COPIES), y.repeat(COPIES))
    np.testing.assert_allclose(weighted.predict_f(GRID), repeated.predict_f(GRID), rtol=2e-3)
    objective = "elbo" if method is autoconj.cavi else "log_evidence"
    assert getattr(weighted, objective) == pytest.approx(getattr(repeated, objective), abs=1e-4)
    each_copy = weighted.loo_log_density().repeat(COPIES[COPIES > 0])
    np.testing.assert_allclose(each_copy, repeated.loo_log_density(), atol=2e-3)


def test_copies_that_were_merged_keep_their_own_cavities():
    (X, y), model = readings(), given(zoo.gaussian(0.3))
    merged, separate = (
        autoconj.cavi(model, rows, y.repeat(COPIES), learn=False)
        for rows in (X.repeat(COPIES, axis=0), apart(X, COPIES))
    )
    np.testing.assert_allclose(merged.loo_log_density(), separate.loo_log_density(), atol=1e-6)


@slow
@pytest.mark.parametrize("find_sites", [laplace_sites, ep_sites])
def test_sites_for_samplers_read_the_weights(find_sites, float64):
    (X, y), copies, likelihood = labels(8), COPIES[:8] + 1, zoo.logistic()
    y, rows = 2.0 * y - 1, np.arange(8).repeat(copies)
    K, find_sites = SKLEARN_KERNEL(X), jax.jit(find_sites)
    weighted = find_sites(likelihood, {"y": y, WEIGHT: 1.0 * copies}, K, np.zeros(8))
    repeated = find_sites(likelihood, {"y": y[rows]}, K[rows][:, rows], np.zeros(len(rows)))
    assert float(weighted[1]) == pytest.approx(float(repeated[1]), abs=1e-6)


def test_white_noise_with_weights_is_refused():
    model = autoconj.GP(zoo.gaussian(), kernels.RBF() + kernels.White())
    with pytest.raises(ValueError, match="Repeat the rows"):
        autoconj.cavi(model, *readings(), sample_weight=COPIES)


def test_weighted_draws_give_unbiased_sums_and_hold_a_heavy_row_once():
    rng = np.random.default_rng(0)
    weights, values = np.append(rng.lognormal(0, 2, 199), 1e9), np.append(rng.random(199), 0)
    draws = WeightedDraws(weights, 30)
    batches = np.array([draws.draw(rng) for _ in range(2000)])
    assert batches.shape == (2000, 30) and np.all(np.sum(batches == 199, axis=1) == 1)
    sums = np.sum((np.maximum(weights, draws.threshold) * values)[batches], axis=1)
    assert abs(sums.mean() - weights @ values) < 4 * stats.sem(sums)


@slow
@pytest.mark.filterwarnings("ignore::autoconj.MissingStructureWarning")  # copies share their noise
def test_svi_finds_the_few_rows_that_hold_the_weight():
    X, y = sparse_cases.noisy(sparse_cases.MANY)
    # The others are far away, where they would draw the inducing points, and are noise.
    heavy = np.arange(len(y)) % 20 == 0
    X[~heavy] += 10
    y[~heavy] = np.random.default_rng(0).normal(0, 5, np.sum(~heavy))
    weighted = sparse_cases.minibatch_fit(X, y, sample_weight=np.where(heavy, 20, 1e-6))
    repeated = sparse_cases.minibatch_fit(X[heavy].repeat(20, axis=0), y[heavy].repeat(20))
    assert weighted.elbo == pytest.approx(repeated.elbo, abs=0.01 * sparse_cases.MANY)
    assert sparse_cases.error(weighted) < 1.3 * sparse_cases.error(repeated)


@slow
@pytest.mark.parametrize("weight", [0.02, 1e5])
def test_svi_takes_weights_of_any_total(weight):
    X, y = sparse_cases.noisy(sparse_cases.MANY)
    fit = sparse_cases.minibatch_fit(X, y, sample_weight=np.full(len(y), weight))
    assert fit.converged and sparse_cases.error(fit) < 0.05
    assert fit.params["likelihood.sigma"] == pytest.approx(0.2, rel=0.15)
