"""svi on awkward data and on bad options."""

import numpy as np
import pandas as pd
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj import kernels
from tests.approximate.sparse_cases import (
    FEW,
    GRID,
    INDUCING,
    MANY,
    error,
    minibatch_fit,
    noisy,
    reference_fit,
    robust,
    truth,
)

slow = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize("scale, offset", [(1e6, 0.0), (1e-6, 0.0), (1.0, 1e6)])
def test_units_do_not_matter(scale, offset):
    X, y = noisy(MANY)
    stretch = np.array([1e4, 1.0])
    fit = minibatch_fit(X * stretch + 1.7e9, y * scale + offset)
    mean = (fit.predict_f(GRID * stretch + 1.7e9)[0] - offset) / scale
    # Rounding sends the inducing points to other, equally good, places.
    expected, variance = reference_fit().predict_f(GRID)
    assert np.mean((mean - expected) ** 2 / variance) < 0.1


@pytest.mark.slow
def test_units_do_not_matter_at_all_on_small_data():
    X, y = noisy(FEW)
    model = autoconj.GP(zoo.student_t(nu=autoconj.Param(4.0, fixed=True)))
    plain, raw = autoconj.svi(model, X, y), autoconj.svi(model, 1e4 * X + 1.7e9, 1e6 * y)
    np.testing.assert_allclose(
        raw.predict(1e4 * GRID + 1.7e9) / 1e6, plain.predict(GRID), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e6, 1e-6])
def test_starting_values_in_the_wrong_units_are_overcome(scale):
    X, y = noisy(MANY)
    model = autoconj.GP(zoo.student_t(sigma=1.0), kernels.RBF(1.0, [1.0, 1.0]))
    assert error(minibatch_fit(1e4 * X, scale * y, model), 1e4 * GRID, scale) < 0.02


def test_sorted_rows():
    X, y = noisy(MANY)
    # One fit's ELBO varies by about 5 with its batches, whatever the order.
    as_drawn, in_order = (
        np.mean([minibatch_fit(X[rows], y[rows], seed=seed).elbo for seed in range(6)])
        for rows in (slice(None), np.argsort(y))
    )
    assert in_order == pytest.approx(as_drawn, abs=10)


def test_a_gross_outlier_barely_moves_the_fit():
    X, y = noisy(MANY)
    y[17] = 1e6
    assert error(minibatch_fit(X, y)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("likelihood, outlier", [(zoo.gaussian, 100.0), (zoo.laplace, 1e4)])
def test_a_gross_outlier_that_batches_discount_is_reported(likelihood, outlier):
    X, y = noisy(MANY)
    y[17] = outlier
    with pytest.warns(autoconj.ConvergenceWarning, match="few rows dominate"):
        minibatch_fit(X, y, autoconj.GP(likelihood()))


@pytest.mark.slow
def test_a_mild_outlier_counts_in_full_towards_gaussian_noise():
    X, y = noisy(MANY)
    y[17] += 5.0
    fit = minibatch_fit(X, y, autoconj.GP(zoo.gaussian()))
    best = np.sqrt(np.mean((y - truth(X)) ** 2))
    assert fit.params["likelihood.sigma"] == pytest.approx(best, rel=0.05)


@pytest.mark.slow
def test_few_distinct_rows_become_the_inducing_points():
    levels = noisy(INDUCING)[0]
    X = levels[np.arange(MANY) % INDUCING]
    y = truth(X) + 0.2 * np.random.default_rng(0).standard_t(4, MANY)
    fit = minibatch_fit(X, y, inducing=500)
    np.testing.assert_array_equal(fit.posterior.inputs, levels)
    np.testing.assert_allclose(fit.predict_f(levels)[0], truth(levels), atol=0.05)


@pytest.mark.slow
def test_inducing_points_in_a_frame_are_matched_by_name():
    X, y = noisy(MANY)
    frame = pd.DataFrame(X, columns=["a", "b"])
    fit = minibatch_fit(frame, y, inducing=frame[["b", "a"]][:INDUCING], learn_inducing=False)
    np.testing.assert_array_equal(fit.posterior.inputs, X[:INDUCING])


@slow
@pytest.mark.parametrize("noise", [1e-4, 0.0])
def test_noise_far_below_the_signal(noise):
    X, y = noisy(MANY, noise)
    fit = minibatch_fit(X, y, inducing=64)
    assert error(fit) < 1e-4
    assert fit.params["likelihood.sigma"] < 2e-4
    assert np.all(fit.predict_f(GRID)[1] >= 0)


@slow
def test_constant_y():
    fit = minibatch_fit(noisy(MANY)[0], np.full(MANY, 3.0))
    np.testing.assert_allclose(fit.predict(GRID), 3.0, atol=1e-3)


@slow
@pytest.mark.parametrize("rows", [1, 2])
def test_one_or_two_rows_with_options_above_their_number(rows):
    X, y = noisy(rows)
    with pytest.warns(autoconj.ConvergenceWarning, match="cannot tell how much f varies"):
        mean, variance = autoconj.svi(robust(), X, y, batch_size=100).predict_f(X)
    assert np.all((y.min() - 1e-3 < mean) & (mean < y.max() + 1e-3) & (variance >= 0))


@slow
def test_batches_of_one_row():
    X, y = noisy(200)
    whole = minibatch_fit(X, y)
    assert minibatch_fit(X, y, batch_size=1).elbo == pytest.approx(whole.elbo, abs=2)


@slow
@pytest.mark.parametrize("threshold", [0.0, 1.8])
def test_separable_and_rare_labels(threshold):
    X = noisy(MANY)[0]
    fit = minibatch_fit(X, truth(X) > threshold, autoconj.GP(zoo.logistic()))
    assert np.mean(fit.predict(GRID) == (truth(GRID) > threshold)) >= 0.99


@slow
def test_overflow_raises():
    X, y = noisy(MANY)
    model = autoconj.GP(zoo.poisson(), kernels.RBF(autoconj.Param(1e8, fixed=True)))
    with pytest.raises(autoconj.NumericalError, match="non-finite"):
        minibatch_fit(X, np.round(np.abs(y)), model)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"inducing": 0}, "inducing must be at least 1"),
        ({"inducing": 2.5}, "inducing must be a whole number"),
        ({"inducing": np.zeros((5, 3))}, r"inducing must be .*\(5, 3\)"),
        ({"inducing": [[0.0, np.nan]]}, "inducing must be .*NaN"),
        ({"inducing": np.zeros((50_000, 2))}, "50,000 inducing points would need"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"steps": -1}, "steps must be at least 1"),
        ({"learn_inducing": "no"}, "learn_inducing must be True or False"),
        ({"callback": 3}, "callback must be a function"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        autoconj.svi(robust(), *noisy(20), **options)


def test_the_augmented_algorithm_needs_an_augmentation():
    with pytest.raises(ValueError, match="Use refine=True"):
        autoconj.svi(autoconj.GP(zoo.poisson()), [0.0, 1.0], [1, 2], refine=False)
