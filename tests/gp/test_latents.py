"""A kernel, a mean and starting values for each of several latents."""

import json

import numpy as np
import pytest

from autoconj import GP, Likelihood, Softmax, kernels
from autoconj.data.dataset import prepare
from autoconj.gp.description import describe, rebuild
from autoconj.gp.free import FreeParameters
from autoconj.gp.starting import start

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, (200, 1))
Y = np.sin(X[:, 0]) + 0.05 * X[:, 0] * RNG.normal(size=200)


def normal_noise(scale, latents=("f", "s")):
    formula = f"-((y - f)/({scale}))**2/2 - log({scale}) - log(2*pi)/2"
    return Likelihood.from_log_density(formula, latents=list(latents))


@pytest.fixture(scope="module")
def varying_noise():
    return normal_noise("exp(s)")


def started(model, y=Y):
    return start(model, prepare(model.likelihood, X, y))


def test_each_latent_has_parameters_of_its_own(varying_noise):
    model = GP(varying_noise, dict.fromkeys("fs", kernels.RBF(2.0, 1.0)), {"f": "zero"})
    names = ["kernel.variance", "kernel.lengthscale", "s.kernel.variance", "s.kernel.lengthscale"]
    assert list(model.params) == [*names, "s.mean.constant"]
    changed = model.with_values({"s.kernel.variance": np.array(5.0)})
    assert [changed.for_latent(name).kernel([0.0]).item() for name in "fs"] == [2.0, 5.0]
    assert changed.kernel is changed.latents[0].kernel
    free = FreeParameters(started(model), True)
    assert [free.role_indices(role).tolist() for role in ("kernel", "mean")] == [[0, 1, 2, 3], [4]]


def test_a_single_kernel_or_mean_is_the_first_latents(varying_noise):
    model = GP(varying_noise, kernels.Matern32(2500.0), mean=50.0)
    assert describe(model) == describe(GP(varying_noise, {"f": model.kernel}, {"f": 50.0}))
    assert describe(model)["other_latents"] == describe(GP(varying_noise))["other_latents"]


@pytest.mark.parametrize("argument", [{"kernel": {"g": kernels.RBF()}}, {"mean": {"g": 1.0}}])
def test_an_unknown_latent_is_refused(varying_noise, argument):
    with pytest.raises(ValueError, match=r"names 'g', but .* latents are \['f', 's'\]"):
        GP(varying_noise, **argument)


def test_a_description_keeps_every_latent(varying_noise):
    model = started(GP(varying_noise, {"s": kernels.Matern12()}, {"f": "linear", "s": np.sin}))
    description = json.loads(json.dumps(describe(model)))
    again = rebuild(description, Likelihood.from_declaration, {"s": np.sin})
    assert describe(again) == description
    np.testing.assert_array_equal(again.latents[1].mean(X), np.sin(X[:, 0]))
    with pytest.raises(TypeError, match="Pass the same function again"):
        rebuild(description, Likelihood.from_declaration)


def test_a_description_tells_an_unset_kernel_from_the_same_one_given():
    for kernel, is_default in [(None, True), (kernels.RBF(), False)]:
        description = describe(GP(Softmax(3), kernel))
        assert set(description) == {"likelihood", "kernel", "mean", "default_kernel"}
        assert rebuild(description, None).latents[0].has_default_kernel is is_default


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_log_scale_follows_the_unit_of_y(varying_noise, unit):
    plain, scaled = (started(GP(varying_noise), y).for_latent("s") for y in (Y, unit * (Y + 3)))
    assert plain.mean.constant.value == pytest.approx(np.log(0.3 * Y.std()), abs=1e-5)
    shift = scaled.mean.constant.value - plain.mean.constant.value
    assert shift == pytest.approx(np.log(unit), abs=1e-5)
    np.testing.assert_allclose(scaled.kernel(X), plain.kernel(X), atol=1e-12)


def test_a_constant_y_does_not_start_with_no_noise(varying_noise):
    scale = started(GP(varying_noise), np.full(200, 3.0)).for_latent("s")
    assert 0.1 < np.exp(scale.mean.constant.value) < 3


@pytest.mark.slow
def test_a_softplus_scale_is_in_the_unit_of_y_when_that_is_large():
    model = GP(normal_noise("log(1 + exp(s))", latents=("s", "f")))
    for unit in 1e-6, 1.0, 1e6:
        scale, location = started(model, unit * Y).latents
        noise = np.logaddexp(0, scale.mean.constant.value)
        assert noise == pytest.approx(0.3 * unit * Y.std(), rel=1e-4)
        assert location.kernel.variance.value == pytest.approx(np.var(unit * Y))
        deviation = np.sqrt(scale.kernel.variance.value)
        assert deviation == 1 if unit <= 1 else noise / 30 < deviation < noise / 10


@pytest.mark.slow
def test_a_scale_and_a_shape_start_alike_in_any_unit():
    student = Likelihood.from_log_density(
        "loggamma((exp(v) + 1)/2) - loggamma(exp(v)/2) - (v + log(pi))/2 - s"
        " - (exp(v) + 1)/2*log(1 + (y - f)**2*exp(-2*s - v))",
        latents=["f", "v", "s"],
    )
    levels = {
        unit: [latent.mean.constant.value for latent in started(GP(student), unit * Y).latents]
        for unit in (1e-6, 1.0, 1e6)
    }
    _, shape, scale = levels[1.0]
    assert 3 < np.exp(shape) < 100  # the tails are light, but the start is short of the plateau
    for unit, (_, own_shape, own_scale) in levels.items():
        np.testing.assert_allclose([own_shape, own_scale], [shape, scale + np.log(unit)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["exp(s)", "sqrt(variance)"])
def test_noise_about_a_positive_mean_starts_in_the_unit_of_y(scale):
    arguments = {"latents": ["f", "s"]} if "(s)" in scale else {"params": {"variance": None}}
    formula = f"-((y - exp(f))/{scale})**2/2 - log({scale}) - log(2*pi)/2"
    model, y = GP(Likelihood.from_log_density(formula, **arguments)), Y + 3
    for unit in 1e-6, 1.0, 1e6:
        values = {name: param.value for name, param in started(model, unit * y).params.items()}
        assert np.exp(values["mean.constant"]) == pytest.approx(unit * y.mean(), rel=1e-4)
        assert values["kernel.variance"] == 1
        if "latents" in arguments:
            assert np.exp(values["s.mean.constant"]) == pytest.approx(unit * y.std(), rel=1e-4)
        else:
            assert values["likelihood.variance"] == pytest.approx(np.var(0.3 * unit * y))
