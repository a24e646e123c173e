import jax
import numpy as np
import pandas as pd
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj import Param, kernels, priors
from autoconj.data.dataset import prepare
from autoconj.gp.starting import start

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, (200, 2))
Y = np.sin(X[:, 0]) + 0.3 * X[:, 1] + 0.1 * RNG.normal(size=200)


def started(model, X=X, y=Y):
    return start(model, prepare(model.likelihood, X, y))


@pytest.mark.parametrize("mean", ["constant", "linear"])
@pytest.mark.parametrize(
    "kernel",
    [
        kernels.RBF(),
        kernels.Linear() + kernels.Matern32() + kernels.White(),
        kernels.Periodic(columns=0) * kernels.RationalQuadratic(columns=1),
    ],
    ids=["rbf", "sum", "product"],
)
def test_the_starting_prior_follows_the_units(kernel, mean):
    model = autoconj.GP(zoo.gaussian(), kernel, mean)
    moved = X * [1e4, 1e-3] + [1.7e9, 5]
    plain, scaled = started(model), started(model, moved, 1e6 * Y - 3e7)
    evaluate = jax.jit(lambda model, X: (model.kernel.gram(X), model.mean(X)))
    (gram, centre), (scaled_gram, scaled_centre) = evaluate(plain, X), evaluate(scaled, moved)
    np.testing.assert_allclose(scaled_gram / 1e12, gram, atol=1e-7)
    np.testing.assert_allclose((scaled_centre + 3e7) / 1e6, centre, atol=1e-7)
    noise = [m.params["likelihood.sigma"].value for m in (plain, scaled)]
    assert noise[1] == pytest.approx(1e6 * noise[0])


def test_a_wiggly_function_starts_with_a_short_lengthscale_and_its_period():
    y = np.sin(2 * np.pi * X[:, 0] / 0.7)
    rough = started(autoconj.GP(zoo.gaussian()), X[:, 0], y)
    assert 0.05 < rough.kernel.lengthscale.value[0] < 0.5
    periodic = started(autoconj.GP(zoo.gaussian(), kernels.Periodic()), X[:, 0], y)
    assert periodic.kernel.period.value[0] == pytest.approx(0.7, rel=0.01)


def test_periodic_terms_start_at_different_peaks_of_a_long_series_with_a_trend():
    hour = np.arange(20_000.0)
    y = (hour / 4000) ** 3 + 2 * np.sin(2 * np.pi * hour / 24) + np.sin(2 * np.pi * hour / 168)
    kernel = kernels.RBF() + kernels.Periodic() + kernels.RBF() * kernels.Periodic()
    params = started(autoconj.GP(zoo.gaussian(), kernel), hour, y).params
    periods = [params[name].value[0] for name in ("kernel.1.period", "kernel.2.1.period")]
    np.testing.assert_allclose(periods, [24, 168], rtol=1e-3)
    assert params["kernel.2.0.lengthscale"].value > 10_000


def test_a_period_of_counts_allows_for_their_exposures():
    x, rng = np.linspace(0, 10, 200), np.random.default_rng(0)
    exposure = np.exp(2 * np.sin(2 * np.pi * x / 3))
    y = rng.poisson(100 * exposure * np.exp(0.3 * np.sin(2 * np.pi * x / 0.7)))
    model = autoconj.GP(zoo.poisson(), kernels.Periodic())
    model = start(model, prepare(model.likelihood, x, y, {"exposure": exposure}))
    assert model.kernel.period.value[0] == pytest.approx(0.7, rel=0.02)


def test_the_mean_starts_at_the_base_rate():
    labels = np.arange(200) < 20
    model = started(autoconj.GP(zoo.logistic()), X, labels)
    assert model.mean.constant.value == pytest.approx(np.log(1 / 9), abs=0.1)


def test_columns_are_chosen_by_name():
    frame = pd.DataFrame(X, columns=["age", "dose"])
    model = started(autoconj.GP(zoo.gaussian(), kernels.RBF(1.0, 2.0, columns="dose")), frame)
    np.testing.assert_allclose(model.kernel(X), kernels.RBF(1.0, 2.0)(X[:, 1]))


@pytest.mark.parametrize("library", [np, jax.numpy])
def test_a_mean_function_may_use_numpy_or_jax(library):
    model = started(autoconj.GP(zoo.gaussian(), mean=lambda X: library.sin(X[:, 0]) + 1e9))
    values = jax.jit(lambda model, X: model.mean(X))(model, X)
    np.testing.assert_allclose(values, np.sin(X[:, 0]) + 1e9, rtol=1e-15)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: autoconj.GP(zoo.gaussian), "call them"),
        (lambda: autoconj.GP(zoo.gaussian(), mean="cubic"), "mean must be one of"),
        (lambda: autoconj.GP(zoo.gaussian(), mean=lambda X: X), "one value a row"),
        (lambda: autoconj.GP(zoo.gaussian(), kernels.RBF(1, [1, 2, 3])), r"need \(2,\)"),
        (lambda: autoconj.GP(zoo.gaussian(), kernels.RBF(columns=[5])), "has 2 columns"),
        (lambda: autoconj.GP(zoo.gaussian(), kernels.RBF(columns="age")), "no column names"),
        (lambda: autoconj.GP(zoo.gaussian(Param(5, prior=priors.Uniform(0, 1)))), "its prior"),
    ],
)
def test_a_model_that_does_not_suit_the_data_is_refused(model, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        started(model())


def test_a_tall_peak_on_a_quiet_baseline_is_fitted():
    x = np.linspace(0, 10, 120)
    peak = 1000 * np.exp(-((x - 5) ** 2) / 0.2)
    fit = autoconj.cavi(autoconj.GP(zoo.gaussian()), x, peak + 0.01 * RNG.normal(size=120))
    np.testing.assert_allclose(fit.predict(x), peak, atol=0.05)
