"""A mean function gives its present values, however it is written and whatever JAX has cached."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import autoconj
from autoconj import kernels
from autoconj.programs import count_programs
from tests.small_fits import BRIEF, NEW, X, Y, fits, from_zoo

FAR = NEW + 1e4  # beyond the kernel's reach, where f is its prior mean


@dataclasses.dataclass
class Trend:
    """Unhashable, as dataclasses are by default."""

    slopes: np.ndarray

    def __call__(self, X):
        return jnp.dot(X, self.slopes)


def fit(mean, method="cavi"):
    model = autoconj.GP(from_zoo("gaussian"), kernels.RBF(1.0, 20.0), mean)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", autoconj.ConvergenceWarning)
        return getattr(autoconj, method)(model, X, Y, learn=False, **BRIEF.get(method, {}))


@fits(["cavi"], slow=["svi", "gibbs", "laplace"])
def test_a_changed_variable_reaches_a_new_fit_and_stops_an_old_one(method, tmp_path):
    trend = Trend(np.array([0.01, 0.0]))
    first = fit(trend, method)
    np.testing.assert_allclose(first.predict_f(FAR)[0], 0.01 * FAR[:, 0])
    first.save(tmp_path / "fit")
    loaded = autoconj.load(tmp_path / "fit", mean=trend)
    trend.slopes[0] = 0.02
    second = fit(trend, method)
    np.testing.assert_allclose(second.predict_f(FAR)[0], 0.02 * FAR[:, 0])
    assert np.abs(second.predict_f(X)[0] - Y).mean() < 0.25
    for call in first.predict_f, first.sample_f, loaded.predict_f, lambda _: first.save(tmp_path):
        with pytest.raises(ValueError, match="a variable that it reads has changed"):
            call(FAR)
    trend.slopes[0] = 0.01
    programs = count_programs()
    np.testing.assert_allclose(fit(trend, method).predict_f(FAR), first.predict_f(FAR))
    assert count_programs() <= programs


def in_place(X):
    X[:, 0] /= 100
    return X[:, 0]


@pytest.mark.parametrize("mean", [lambda X: np.array(X.flat[::2]) / 100, in_place])
def test_numpy_code_that_jax_cannot_trace(mean):
    result = fit(mean)
    np.testing.assert_array_equal(result.data.X, X)
    np.testing.assert_allclose(result.predict_f(FAR)[0], FAR[:, 0] / 100)


def test_a_function_that_mixes_rows_is_noticed(float64):
    mean = autoconj.means.Function(lambda X: X[:, 0] - X[:, 0].mean())
    with pytest.warns(UserWarning, match="depends on the other rows"):
        mean.started(X, Y, 1.0)
