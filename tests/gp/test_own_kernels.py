"""Kernels that a user writes, against the library's own versions of the same formulas."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import autoconj
from autoconj import GP, Param, kernels
from autoconj.data.dataset import prepare
from autoconj.gp.starting import start
from tests.small_fits import METHODS, NEW, X, Y, assert_same_belief, fit, fits, from_zoo, tolerance


class Stable(kernels.Stationary):
    power: Param = Param(1.5, bounds=(0, 2))

    def correlation(self, squared):
        return jnp.exp(-(jnp.sqrt(squared) ** self.power.value))


class Exponential(kernels.Pairwise):
    reach: Param = Param(30.0)

    def covariance(self, x, z):
        return jnp.exp(-jnp.sqrt(jnp.sum(((x - z) / self.reach.value) ** 2)))


class Polynomial(kernels.Pairwise):
    degree: int = eqx.field(static=True)
    offset: Param

    def __init__(self, order):
        super().__init__()
        self.degree, self.offset = order, Param(1000.0)

    def covariance(self, x, z):
        return (self.offset.value + x @ z) ** self.degree


def test_values_and_gradients_are_right_even_where_rows_coincide(float64):
    own = Stable(2.0, 40.0, power=0.7) + Exponential(0.5, columns=1)
    ours = kernels.PoweredExponential(2.0, 40.0, 0.7) + kernels.Matern12(0.5, 30.0, columns=1)

    @jax.jit
    def everything(kernel):
        by_kernel, by_rows = jax.grad(lambda k, Z: k.cross(X, Z).sum(), (0, 1))(kernel, X[:3])
        return kernel.gram(X), kernel.diagonal(X), by_rows, jnp.array(jax.tree.leaves(by_kernel))

    for found, expected in zip(everything(own), everything(ours), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@fits([], slow=METHODS)
def test_every_method_fits_saves_and_loads_them(method, tmp_path):
    held = Param(0.01, fixed=True), Param(30.0, fixed=True)
    own = Stable(0.5, 60.0) + Exponential(held[0], reach=held[1])
    brief = method in ("gibbs", "mcmc")
    result = fit(method, X, Y, kernel=own, brief=brief)
    assert result.params["kernel.0.power"] != 1.5
    if method == "cavi":
        ours = kernels.PoweredExponential(0.5, 60.0, 1.5) + kernels.Matern12(*held)
        expected = fit(method, X, Y, kernel=ours).predict_f(NEW)
        assert_same_belief(result.predict_f(NEW), expected, tolerance(method))
    result.save(tmp_path / "fit")
    again = autoconj.load(tmp_path / "fit", kernels=[Stable, Exponential])
    np.testing.assert_allclose(again.predict_f(NEW), result.predict_f(NEW), rtol=1e-9)


@pytest.mark.slow
def test_a_file_or_a_module_needs_the_same_class_again(tmp_path):
    model, path = GP(from_zoo("gaussian"), Polynomial(2)), tmp_path / "fit"
    result = autoconj.cavi(model, X, Y)
    result.save(path)
    np.testing.assert_allclose(
        autoconj.load(path, kernels=[Polynomial]).predict(NEW), result.predict(NEW)
    )
    with pytest.raises(TypeError, match=r"kernels=\[Polynomial\]"):
        autoconj.load(path)
    with pytest.raises(TypeError, match="classes"):
        autoconj.load(path, kernels=[Polynomial(2)])
    edited = type("Polynomial", (Polynomial,), {"covariance": lambda self, x, z: x @ z})
    with pytest.raises(ValueError, match="other covariances"):
        autoconj.load(path, kernels=[edited])
    module = {}
    exec(autoconj.emit(model), module)
    assert module["cavi"](X, Y, kernels=[Polynomial]).elbo == pytest.approx(result.elbo)


@pytest.mark.slow
def test_a_checkpoint_resumes_only_with_the_same_formula(tmp_path):
    def run(kernel):
        return fit("gibbs", X, Y, kernel=kernel, brief=True, checkpoint=tmp_path / "run")

    np.testing.assert_array_equal(run(Stable()).draws["f"], run(Stable()).draws["f"])
    edited = type("Stable", (Stable,), {"correlation": lambda self, squared: 1 / (1 + squared)})
    with pytest.raises(ValueError, match="another model"):
        run(edited())


@pytest.mark.parametrize(
    ("base", "formula", "cause"),
    [
        (kernels.Stationary, lambda self, squared: 2 * jnp.exp(-squared), "tend to 1"),
        (kernels.Stationary, lambda self, squared: jnp.exp(-(squared**3)), "semi-definite"),
        (kernels.Stationary, lambda self, squared: np.exp(-squared), "jax.numpy"),
        (kernels.Pairwise, lambda self, x, z: x[0] * z[1], "symmetric"),
        (kernels.Pairwise, lambda self, x, z: jnp.minimum(x, z), "one number for two rows"),
    ],
)
def test_a_formula_that_is_no_covariance_is_refused(base, formula, cause, float64):
    name = "correlation" if base is kernels.Stationary else "covariance"
    kernel = type("Faulty", (base,), {name: formula, "__module__": __name__})()
    with pytest.raises((ValueError, TypeError), match=cause):
        start(GP(from_zoo("gaussian"), kernel), prepare(from_zoo("gaussian"), X, Y))


def test_a_formula_whose_outside_variable_has_changed_is_refused(float64):
    rate = 1.0

    class Reader(kernels.Stationary):
        def correlation(self, squared):
            return jnp.exp(-rate * squared)

    model, data = GP(from_zoo("gaussian"), Reader()), prepare(from_zoo("gaussian"), X, Y)
    start(model, data)
    rate = 2.0
    with pytest.raises(ValueError, match="variable that has changed"):
        start(model, data)


def test_declared_parameters_are_checked():
    with pytest.raises(ValueError, match="power must lie within"):
        Stable(power=3.0)
    with pytest.raises(TypeError, match="no parameter 'powr'"):
        Stable(powr=1.0)
