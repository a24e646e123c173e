import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

from autoconj import Param, kernels

RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(7, 5)), RNG.normal(size=(4, 5))
ARD = np.array([0.5, 1.0, 2.0, 3.0, 1.5])
PAIRS = {
    "rbf": (kernels.RBF(2.0, 1.3), 2.0 * sk.RBF(1.3)),
    "rbf-ard": (kernels.RBF(2.0, ARD), 2.0 * sk.RBF(ARD)),
    "matern12": (kernels.Matern12(2.0, ARD), 2.0 * sk.Matern(ARD, nu=0.5)),
    "matern32": (kernels.Matern32(2.0, ARD), 2.0 * sk.Matern(ARD, nu=1.5)),
    "matern52": (kernels.Matern52(2.0, 0.7), 2.0 * sk.Matern(0.7, nu=2.5)),
    "rational": (kernels.RationalQuadratic(1.0, 1.3, 0.6), sk.RationalQuadratic(1.3, 0.6)),
    "linear": (kernels.Linear(3.0), 3.0 * sk.DotProduct(0.0, "fixed")),
    "white": (kernels.White(0.3), sk.WhiteKernel(0.3)),
    "combined": (
        2 * kernels.RBF(1.0, 1.0) * kernels.Matern32(1.0, 2.0) + kernels.White(0.1) + 0.5,
        2.0 * sk.RBF(1.0) * sk.Matern(2.0, nu=1.5) + sk.WhiteKernel(0.1) + 0.5,
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_matches_scikit_learn(name, float64):
    ours, theirs = PAIRS[name]
    gram, cross, diagonal = jax.jit(lambda k: (k.gram(X), k.cross(X, Z), k.diagonal(X)))(ours)
    np.testing.assert_allclose(gram, theirs(X), atol=1e-12)
    np.testing.assert_allclose(cross, theirs(X, Z), atol=1e-12)
    np.testing.assert_allclose(diagonal, theirs.diag(X), atol=1e-12)


def test_periodic_on_one_column_matches_scikit_learn():
    ours = kernels.Periodic(1.0, 0.8, 1.7, columns=2)
    theirs = sk.ExpSineSquared(0.8, 1.7)
    np.testing.assert_allclose(ours(X, Z), theirs(X[:, [2]], Z[:, [2]]), atol=1e-12)


def test_powered_exponential_follows_its_formula():
    expected = 2 * np.exp(-((cdist(X, X) / 1.5) ** 0.7))
    np.testing.assert_allclose(kernels.PoweredExponential(2.0, 1.5, 0.7)(X), expected, atol=1e-12)


def test_a_large_offset_costs_no_accuracy_even_in_float32(float64):
    kernel = kernels.RBF(1.0, ARD)
    single = jax.jit(lambda: kernel.cross(X + 1.7e9, Z + 1.7e9, np.float32))()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, sk.RBF(ARD)(X, Z), atol=1e-5)


@pytest.mark.parametrize("name", ["matern12", "matern32", "matern52"])
def test_gradients_are_right_where_rows_coincide(name, float64):
    kernel, theirs = PAIRS[name]
    gradient = jax.jit(jax.grad(lambda Z: kernel.cross(X, Z).sum()))(X[:1])
    nudges = 1e-6 * np.eye(5)
    expected = (theirs(X, X[0] + nudges) - theirs(X, X[0] - nudges)).sum(axis=0) / 2e-6
    np.testing.assert_allclose(gradient[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: kernels.RBF(variance=-1), "variance must be positive"),
        (lambda: kernels.RBF(lengthscale=[1, 0]), "lengthscale must be positive"),
        (lambda: kernels.RBF(lengthscale=np.nan), "lengthscale must be finite"),
        (lambda: kernels.RBF(variance=[1, 2]), "single number"),
        (lambda: kernels.RBF(variance="big"), "must be a number"),
        (lambda: kernels.RBF(columns=[0.5]), "positions or names"),
        (lambda: kernels.RBF(Param(-1, bounds=(-2, 2))), "within"),
        (lambda: kernels.PoweredExponential(power=2.5), "within"),
        (lambda: kernels.RBF() + "white", "combine with kernels"),
        (lambda: kernels.RBF()(X), "no value yet"),
    ],
)
def test_bad_arguments_are_named(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()
