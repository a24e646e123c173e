"""The full covariance and the JAX predictor, against Gaussian regression in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import autoconj
from autoconj import kernels
from autoconj.results.storage.save import stored_inputs
from tests.results.beliefs import rbf, with_values
from tests.results.saved_files import fixture_path
from tests.small_fits import from_zoo

# With so little noise, the variance near the data is lost to rounding in float32.
NOISE, LENGTHS = 1e-3, np.array([1.5, 2.0])
_rng = np.random.default_rng(0)
X = (1000 + _rng.uniform(0, 4, (30, 2))).astype(np.float32).astype(float)
Y = np.sin(X[:, 0]) + np.cos(X[:, 1])
NEW = np.vstack([X[:2], np.float32(X[2:5] + 0.3)])


def regression(mean="zero"):
    likelihood = with_values(from_zoo("gaussian"), sigma=NOISE)
    model = autoconj.GP(likelihood, kernels.RBF(1.0, LENGTHS), mean)
    return autoconj.cavi(model, X, Y, learn=False)


@pytest.fixture(scope="module")
def fit():
    return regression()


def exact(rows):
    cross = rbf(rows, X, 1.0, LENGTHS)
    weights = np.linalg.solve(rbf(X, X, 1.0, LENGTHS) + NOISE**2 * np.eye(len(X)), cross.T)
    return weights.T @ Y, rbf(rows, rows, 1.0, LENGTHS) - cross @ weights


def bound(rows):
    mean, covariance = exact(rows)
    return mean + np.sqrt(covariance.diagonal())


def differences(function, rows, step=1e-4):
    steps = step * np.eye(rows.shape[1])
    return np.stack([function(rows + h) - function(rows - h) for h in steps], -1) / (2 * step)


def test_the_full_covariance_is_that_of_gaussian_regression(fit):
    mean, covariance = fit.predict_f(NEW, full_covariance=True)
    np.testing.assert_allclose(mean, exact(NEW)[0], atol=1e-7)
    np.testing.assert_allclose(covariance, exact(NEW)[1], rtol=1e-4, atol=1e-11)
    np.testing.assert_array_equal(covariance, covariance.T)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_values_and_gradients_are_right_in_either_precision(fit, x64):
    with jax.enable_x64(x64):
        predict, rows = fit.predictor(), jnp.asarray(NEW)

        def upper(x):
            mean, variance = predict(x)
            return mean + jnp.sqrt(variance)

        for mean, variance in predict(NEW), jax.vmap(jax.jit(predict))(rows):
            assert mean.dtype == variance.dtype == (np.float64 if x64 else np.float32)
            np.testing.assert_allclose(mean, exact(NEW)[0], atol=1e-6)
            np.testing.assert_allclose(variance, exact(NEW)[1].diagonal(), rtol=1e-4)
        slopes = jax.jit(jax.vmap(jax.grad(upper)))(rows)
        np.testing.assert_allclose(slopes, differences(bound, NEW), atol=1e-5)
        assert jax.config.jax_enable_x64 == x64


@pytest.mark.slow
def test_second_derivatives_and_a_gradient_through_a_loop(fit):
    predict, row = fit.predictor(), jnp.asarray(NEW[3])
    curvature = differences(lambda at: differences(lambda x: exact(x)[0], at, 1e-2), NEW[3:4], 1e-2)
    np.testing.assert_allclose(jax.hessian(lambda x: predict(x)[0])(row), curvature[0], atol=1e-3)

    def total(x):
        return jax.lax.scan(lambda sum, _: (sum + predict(x)[0], None), 0.0, length=3)[0]

    slope = differences(lambda x: exact(x)[0], NEW[3:4])[0]
    np.testing.assert_allclose(jax.grad(jax.jit(total))(row), 3 * slope, atol=1e-5)


@pytest.mark.slow
def test_a_mean_function_in_numpy_gives_values_but_refuses_a_gradient():
    fit = regression(lambda X: np.sin(np.asarray(X)[:, 0]))
    predict = fit.predictor()
    np.testing.assert_allclose(jax.jit(predict)(NEW), fit.predict_f(NEW), rtol=1e-5)
    with pytest.raises(TypeError, match="jax.numpy"):
        jax.grad(lambda x: predict(x)[0])(NEW[0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.predictor()(np.ones(3)), ValueError, r"\(2,\) for a single row"),
        (lambda fit: fit.predictor()(pd.DataFrame(NEW)), TypeError, "encode_inputs"),
        (lambda fit: fit.predictor()([["a", "b"]]), TypeError, "encode_inputs"),
        (lambda fit: fit.predictor(latent="s"), ValueError, r"one of \['f'\]"),
        (lambda fit: fit.predict_f(NEW, latent="s"), ValueError, r"one of \['f'\]"),
        (lambda fit: fit.predict_f(NEW, full_covariance="no"), TypeError, "full_covariance"),
        (lambda fit: fit.predict_f(np.ones((10**6, 2)), full_covariance=True), ValueError, "GB"),
    ],
)
def test_bad_arguments_are_named(fit, call, error, message):
    with pytest.raises(error, match=message):
        call(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gibbs", "svi"])
def test_a_loaded_sampler_or_softmax_has_a_predictor(name):
    fit = autoconj.load(fixture_path(name))
    rows = np.float32(stored_inputs(fit)[:3]).astype(float)
    predict = fit.predictor()
    np.testing.assert_allclose(jax.jit(predict)(rows), fit.predict_f(rows), rtol=1e-4, atol=1e-6)
    slopes = jax.vmap(jax.jacrev(lambda row: sum(predict(row))))(rows)
    expected = differences(lambda at: sum(fit.predict_f(at)), rows)
    np.testing.assert_allclose(slopes, expected, rtol=1e-3, atol=1e-5)
