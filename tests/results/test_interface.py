"""What a caller may pass to a result: any number of rows, from anywhere, and bad arguments."""

import pickle
import tracemalloc

import dask.array
import jax.monitoring
import numpy as np
import pytest
from scipy import stats

from autoconj.errors import NumericalError
from tests.results.beliefs import transparent_fit, with_values
from tests.small_fits import from_zoo


@pytest.fixture(scope="module")
def fit():
    return transparent_fit(with_values(from_zoo("gaussian"), sigma=0.5))


def rows_of(count):
    return np.random.default_rng(count).uniform(0.1, 2.0, (count, 2))


@pytest.mark.slow
def test_a_million_rows_from_a_memory_map_in_bounded_memory(fit, tmp_path):
    np.save(tmp_path / "X.npy", rows_of(10**6))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    fit.predict_interval(X[:10])
    tracemalloc.start()
    ends = fit.predict_interval(X, 0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * X.nbytes
    exact = stats.norm.interval(0.9, X[:, 0], np.hypot(X[:, 1], 0.5))
    assert np.abs(np.subtract(ends, exact)).max() < 1e-4


def test_dask_rows_give_the_same_numpy_results(fit):
    X, y = rows_of(700), np.linspace(-1, 1, 700)
    lazy = dask.array.from_array(X, chunks=(300, 1))
    np.testing.assert_allclose(fit.predict_f(lazy), fit.predict_f(X))
    np.testing.assert_allclose(fit.log_density(lazy, y), fit.log_density(X, y))


def test_survival_has_a_row_for_each_input_and_a_column_for_each_value(fit):
    X, values = rows_of(4), [2.0, -np.inf, 0.5, np.inf]
    exact = stats.norm.sf(values, X[:, :1], np.hypot(X[:, 1:], 0.5))
    np.testing.assert_allclose(fit.predict_survival(X, values), exact, atol=1e-6)
    np.testing.assert_allclose(fit.predict_survival(X, 2), exact[:, 0], atol=1e-6)


def test_a_new_number_of_rows_compiles_nothing(fit):
    def predict(count):
        X = rows_of(count)
        fit.predict(X), fit.predict_interval(X), fit.log_density(X, X[:, 0]), fit.sample_f(X[:200])

    predict(7)
    traces = []

    def listener(event, seconds, **details):
        traces.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        for count in (1, 100, 5000):
            predict(count)
        assert not traces
        jax.jit(lambda x: x)(1.0)
        assert traces
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_joint_draws_of_a_singular_covariance(fit):
    X = np.array([[1.0, 2.0], [0.0, -1.0], [1.0, 2.0], [5.0, 0.0]])
    samples = fit.sample_f(X, 20_000, seed=3)
    np.testing.assert_allclose(samples.mean(axis=0), X[:, 0], atol=0.05)
    np.testing.assert_allclose(np.cov(samples.T), np.outer(X[:, 1], X[:, 1]), rtol=0.04, atol=1e-12)
    np.testing.assert_allclose(samples[:, 0], samples[:, 2], atol=1e-12)


def test_params_summary_and_pickling(fit):
    assert fit.params["likelihood.sigma"] == 0.5
    assert fit.summary()["mean.slope[0]"]["value"] == 1
    assert "ELBO" in repr(fit.summary())
    X = rows_of(5)
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.predict_interval(X), fit.predict_interval(X))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit, X: fit.predict_interval(X, 95), ValueError, "level"),
        (lambda fit, X: fit.predict_interval(X, np.nan), ValueError, "level"),
        (lambda fit, X: fit.predict_interval(X, [0.5]), TypeError, "level"),
        (lambda fit, X: fit.predict(X, statistic="mode"), ValueError, "statistic"),
        (lambda fit, X: fit.predict_proba(X), ValueError, "labels"),
        (lambda fit, X: fit.log_density(X, [1.0]), ValueError, "shape"),
        (lambda fit, X: fit.log_density(X, None), TypeError, "needs y"),
        (lambda fit, X: fit.predict(X, known={"trials": 3}), ValueError, "trials"),
        (lambda fit, X: fit.weights(X), TypeError, "both X and y"),
        (lambda fit, X: fit.predict_survival(X, np.ones((3, 2))), ValueError, "values"),
        (lambda fit, X: fit.predict_survival(X, [1.0, np.nan]), ValueError, "values"),
        (lambda fit, X: fit.sample_f(X, 0), ValueError, "num"),
        (lambda fit, X: fit.sample_f(np.zeros((10**6, 2))), ValueError, "predict_f"),
        (lambda fit, X: fit.log_density(X, [0, 1e300, 0]), ValueError, "row 1"),
    ],
)
def test_bad_arguments_are_named(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit, rows_of(3))


@pytest.mark.slow
def test_counts_beyond_floating_point_raise():
    fit = transparent_fit(from_zoo("poisson"))
    for call in (fit.predict, fit.predict_interval):
        with pytest.raises(NumericalError, match="predict_f"):
            call([[80.0, 1.0]], known={"exposure": 1.0})
