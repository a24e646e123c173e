"""Leave-one-out densities against refitting, and the ranking of likelihoods."""

from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import autoconj
from autoconj import kernels
from autoconj.results.extras import require
from tests.results.beliefs import rbf, sampled_fit, transparent_fit, with_values
from tests.small_fits import from_zoo

RNG = np.random.default_rng(0)
X = RNG.uniform(-3, 3, (30, 1))
Y = np.sin(X[:, 0]) + 0.3 * RNG.standard_normal(30) + 4 * (np.arange(30) % 10 == 0)


def model_of(name, **values):
    return autoconj.GP(with_values(from_zoo(name), **values), kernels.RBF(1.0, 1.5), mean="zero")


def exact_loo(sigma):
    inverse = np.linalg.inv(rbf(X, X, 1.0, 1.5) + sigma**2 * np.eye(len(X)))
    variance = 1 / np.diag(inverse)
    return stats.norm.logpdf(inverse @ Y * variance, scale=np.sqrt(variance))


@cache
def exact_draws(sigma):
    K = rbf(X, X, 1.0, 1.5)
    gain = np.linalg.solve(K + sigma**2 * np.eye(len(X)), K)
    f = np.random.default_rng(1).multivariate_normal(gain @ Y, K - K @ gain, (4, 500))
    return sampled_fit(model_of("gaussian", sigma=sigma), X, Y, {"f": f})


def test_leave_one_out_is_exact_for_gaussian_noise():
    fit = autoconj.cavi(model_of("gaussian", sigma=0.3), X, Y, learn=False)
    np.testing.assert_allclose(fit.loo_log_density(), exact_loo(0.3), rtol=1e-5, atol=1e-5)
    sampled = exact_draws(0.3).using_draws(3).loo_log_density()
    np.testing.assert_allclose(sampled, exact_loo(0.3), rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on pandas 3
def test_arviz_loo_and_compare_agree_with_the_closed_form():
    arviz = require("arviz", "arviz")
    table = arviz.compare({f"sigma {s}": exact_draws(s).to_arviz() for s in (5.0, 2.0)})
    assert list(table.index) == ["sigma 2.0", "sigma 5.0"]
    elpd = table["elpd_loo" if "elpd_loo" in table else "elpd"].to_numpy(float)
    np.testing.assert_allclose(elpd, [exact_loo(2.0).sum(), exact_loo(5.0).sum()], rtol=0.02)


@pytest.mark.slow
def test_a_likelihood_with_no_omega_is_left_out_by_importance_sampling():
    # Rows far apart are independent, so leaving one out predicts it from the prior.
    model = autoconj.GP(from_zoo("poisson"), kernels.RBF(0.04, 1e-3), mean="zero")
    y, grid = np.array([0, 1, 3]), np.linspace(-1.2, 1.2, 2001)
    joint = stats.norm.pdf(grid, 0, 0.2) * stats.poisson.pmf(y[:, None], np.exp(grid))
    f = np.stack([RNG.choice(grid, (4, 1000), p=row / row.sum()) for row in joint], axis=-1)
    logs = sampled_fit(model, X[:3], y, {"f": f}).loo_log_density()
    np.testing.assert_allclose(logs, np.log(np.trapezoid(joint, grid)), atol=0.02)


@pytest.mark.slow
def test_leave_one_out_from_gibbs_matches_refitting_and_prefers_the_robust_model():
    robust = model_of("student_t", nu=3, sigma=0.3)
    fit = autoconj.gibbs(robust, X, Y, learn=False)
    logs = fit.loo_log_density()
    for row in (0, 1, int(X.argmax())):
        refit = autoconj.gibbs(robust, np.delete(X, row, 0), np.delete(Y, row), learn=False)
        assert logs[row] == pytest.approx(refit.log_density(X[[row]], Y[[row]])[0], abs=0.06)
    assert autoconj.compare([exact_draws(2.0), fit]).best == "student_t"


def test_held_out_comparison_ranks_and_gives_paired_errors():
    fits = [transparent_fit(with_values(from_zoo("gaussian"), sigma=s)) for s in (0.5, 1.2)]
    rows = np.column_stack([np.sin(X), np.zeros(30)])
    table = autoconj.compare(fits, rows, Y)
    narrow, wide = (stats.norm.logpdf(Y, rows[:, 0], s) for s in (0.5, 1.2))
    assert list(table) == ["gaussian (1)", "gaussian (0)"]
    assert table[table.best]["log_density"] == pytest.approx(wide.mean())
    assert table["gaussian (0)"]["difference"] == pytest.approx((narrow - wide).mean())
    assert table["gaussian (0)"]["difference_se"] == pytest.approx(stats.sem(narrow - wide))


def test_fits_that_cannot_be_compared_are_refused():
    fit, counts = exact_draws(2.0), transparent_fit(from_zoo("poisson"))
    with pytest.raises(ValueError, match="Densities cannot be compared"):
        autoconj.compare([fit, counts])
    with pytest.raises(ValueError, match="same y"):
        autoconj.compare([fit, sampled_fit(fit.model, X, 2 * Y, fit.draws)])
    with pytest.raises(ValueError, match="held-out"):
        autoconj.compare([counts])
    with pytest.raises(TypeError, match="list or dict"):
        autoconj.compare(fit)
    with pytest.raises(TypeError, match="both X and y"):
        autoconj.compare([fit], X)


def test_weighted_scores_count_each_row_as_often_as_its_weight():
    fits = [transparent_fit(with_values(from_zoo("gaussian"), sigma=s)) for s in (0.5, 1.2)]
    rows, counts = np.column_stack([np.sin(X), np.zeros(30)]), np.arange(30) % 4
    table = autoconj.compare(fits, rows, np.where(counts, Y, np.nan), sample_weight=counts)
    narrow, wide = (stats.norm.logpdf(Y, rows[:, 0], s).repeat(counts) for s in (0.5, 1.2))
    expected = narrow.mean(), stats.sem(narrow), (narrow - wide).mean(), stats.sem(narrow - wide)
    assert tuple(table["gaussian (0)"].values()) == pytest.approx(expected)
    arrow = autoconj.compare(fits, pa.table(list(rows.T), ["a", "b"]), Y, sample_weight=counts)
    assert tuple(arrow["gaussian (0)"].values()) == pytest.approx(expected)
    with pytest.raises(ValueError, match="0 in every row"):
        autoconj.compare(fits, rows, Y, sample_weight=0 * counts)


def test_leave_one_out_refuses_other_censoring_and_other_weights():
    fit = exact_draws(2.0)
    censored = autoconj.Censored(Y, np.where(Y > 1, np.inf, Y))
    for y, weights in (censored, None), (Y, 1 + np.arange(30) % 2):
        other = sampled_fit(fit.model, X, y, fit.draws, weights)
        with pytest.raises(ValueError, match="same censoring and sample weights"):
            autoconj.compare([fit, other])


@pytest.mark.slow
def test_importance_sampling_leaves_out_one_copy_of_a_weighted_row():
    model = autoconj.GP(from_zoo("poisson"), kernels.RBF(0.04, 1e-3), mean="zero")
    y, weights, grid = np.array([4, 0, 3]), np.array([0.4, 1.0, 5.0]), np.linspace(-1.2, 1.6, 2001)
    prior, each = stats.norm.pdf(grid, 0, 0.2), stats.poisson.pmf(y[:, None], np.exp(grid))
    joint, rng = prior * each ** weights[:, None], np.random.default_rng(0)
    f = np.stack([rng.choice(grid, (4, 1000), p=row / row.sum()) for row in joint], axis=-1)
    logs = sampled_fit(model, X[:3], y, {"f": f}, weights).loo_log_density()
    rest = prior * each ** np.maximum(weights - 1, 0)[:, None]
    np.testing.assert_allclose(logs, np.log((rest * each).sum(1) / rest.sum(1)), atol=0.03)
