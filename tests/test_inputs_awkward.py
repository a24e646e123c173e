"""Data that are valid but degenerate give a normal fit."""

from contextlib import nullcontext

import numpy as np
import pytest

from autoconj import ConvergenceWarning, kernels
from tests.small_fits import (
    METHODS,
    NEW,
    ROWS,
    X,
    Y,
    assert_same_belief,
    assert_sound,
    classify,
    every_method,
    fit,
    fits,
    regression,
    truth,
)

main_fits = fits(["cavi"], slow=["svi", "gibbs"])  # for shapes that compile afresh
every_fit_but_laplace = fits(METHODS[:2], slow=["gibbs", "mcmc", "ep"])
NOISE = Y - truth(X)


def assert_recovers(result, X, expected, within=0.25):
    assert_sound(result, X)
    np.testing.assert_allclose(result.predict_f(X)[0], expected, atol=within)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("constant", [0.0, 0.1, 1.7e9])
def test_a_constant_column(method, constant):
    def flat(X):
        return np.c_[X[:, 0], np.full(len(X), constant)]

    result = fit(method, flat(X), np.sin(X[:, 0] / 25) + NOISE)
    assert_recovers(result, flat(NEW), np.sin(NEW[:, 0] / 25))


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("gap", [0.0, 2e-8])
def test_repeated_rows_and_fewer_of_them_than_inducing_points(method, gap):
    repeated = np.tile(NEW, (5, 1)) + gap * np.arange(ROWS)[:, None] / len(NEW)
    assert_recovers(fit(method, repeated, truth(repeated) + NOISE), NEW, truth(NEW))


@main_fits
@pytest.mark.parametrize("rows", [1, 2])
def test_one_or_two_rows(method, rows):
    with (
        nullcontext()
        if method == "gibbs"
        else pytest.warns(ConvergenceWarning, match="cannot tell")
    ):
        result = fit(method, X[:rows], Y[:rows])
    assert_sound(result)
    low, high = result.predict_interval(X[:rows], 0.95)
    assert np.all((low <= Y[:rows]) & (Y[:rows] <= high))


@main_fits
def test_a_vector_X_with_y_equal_to_it(method):
    result = fit(method, X[:, 0], X[:, 0])
    assert_recovers(result, NEW[:, 0], NEW[:, 0], within=0.05)
    np.testing.assert_array_equal(result.predict_f(NEW[:, 0]), result.predict_f(NEW[:, :1]))


def test_a_batch_above_n():
    result = fit("svi", X, Y, batch_size=1000)
    assert_same_belief(result.predict_f(NEW), regression("svi").predict_f(NEW), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"batch_size": 1}, {"inducing": 1000}], ids=str)
def test_batches_of_one_row_and_more_inducing_points_than_rows(options):
    result = fit("svi", X, Y, **options)
    assert_same_belief(result.predict_f(NEW), regression("cavi").predict_f(NEW), 0.3)


@pytest.mark.slow
@every_fit_but_laplace
def test_separable_labels(method):
    result = classify(method, X, X[:, 0] > 50)
    assert_sound(result)
    probabilities = result.predict_proba([[20, 50], [80, 50]])[:, 1]
    assert 0 <= probabilities[0] < 0.1 and 0.9 < probabilities[1] <= 1


@every_fit_but_laplace
def test_a_single_positive(method):
    result = classify(method, X, np.arange(ROWS) == 5)
    assert_sound(result)
    assert 0.002 < result.predict_proba(X)[:, 1].mean() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("y", [X[:, 0] > 50, np.arange(ROWS) == 5], ids=["separable", "rare"])
def test_laplace_stays_finite_and_warns_that_its_approximation_fails_there(y):
    with pytest.warns(ConvergenceWarning, match="approximation is poor"):
        assert_sound(classify("laplace", X, y))


@fits([], slow=METHODS[:3])
def test_one_percent_positives(method):
    inputs = np.random.default_rng(2).uniform(0, 100, size=(200, 2))
    result = classify(method, inputs, np.arange(200) < 2)
    assert_sound(result)
    assert 0.003 < result.predict_proba(inputs)[:, 1].mean() < 0.03


@pytest.mark.slow
@every_method
def test_no_noise(method):
    assert_recovers(fit(method, X, X[:, 0]), NEW, NEW[:, 0], within=0.05)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("constant", [0.0, 0.1, -3e6])
def test_constant_y(method, constant):
    result = fit(method, X, np.full(ROWS, constant))
    assert_recovers(result, NEW, constant, within=1e-3 * max(abs(constant), 1))


@pytest.mark.slow
@every_method
def test_one_huge_outlier_barely_moves_student_t(method):
    result = fit(method, X, np.where(np.arange(ROWS) == 3, 1e6, Y))
    assert_recovers(result, NEW, regression(method).predict_f(NEW)[0], within=0.1)
    assert result.weights(X, np.where(np.arange(ROWS) == 3, 1e6, Y)).argmin() == 3


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [kernels.Matern12, kernels.Matern52])
def test_matern_inducing_points_can_leave_the_data_points_they_start_on(kernel):
    result = fit("svi", X, Y, kernel=kernel(), inducing=X[:16])
    assert_recovers(result, NEW, truth(NEW), within=0.3)
    assert np.abs(result.posterior.inputs - X[:16]).max() > 0.1
