"""svi with neighbours on weights, censored rows, categories and several latents."""

import numpy as np
import pandas
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj import GP, Censored, Param, kernels
from tests.small_fits import from_zoo

ROWS = 300
_rng = np.random.default_rng(0)
X, NEW = _rng.uniform(0, 5, (ROWS, 2)), _rng.uniform(0, 5, (100, 2))
KERNEL = kernels.Matern12(2.0, 1.5)
F, NORMAL = np.linalg.cholesky(KERNEL(X)) @ _rng.normal(size=ROWS), _rng.normal(size=ROWS)
WEIGHTS = _rng.integers(0, 4, ROWS)
NAMES = np.array([f"site {number}" for number in range(1001)])
HELD = {"learn": False, "inducing": 16, "neighbours": 64}


def assert_close(fit, dense, deviations=0.05, **options):
    (mean, variance), (expected, spread) = (f.predict_f(NEW, **options) for f in (fit, dense))
    assert np.sqrt(np.mean((mean - expected) ** 2 / spread)) < deviations
    assert np.sqrt(np.mean(np.log(variance / spread) ** 2)) < 0.05


def series(rows):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 100, rows)
    return x, np.sin(x / 15) + 0.7 * np.sin(3 * x), rng


@pytest.mark.slow
def test_whole_weights_give_the_dense_fit_to_repeated_rows():
    model, y = GP(from_zoo("gaussian", sigma=0.5), KERNEL, "zero"), F + 0.5 * NORMAL
    fit = autoconj.svi(model, X, y, sample_weight=WEIGHTS, **HELD)
    dense = autoconj.cavi(model, np.repeat(X, WEIGHTS, 0), np.repeat(y, WEIGHTS), learn=False)
    assert_close(fit, dense)
    assert fit.elbo == pytest.approx(dense.elbo, abs=1)


@pytest.mark.slow
def test_weights_do_not_drive_the_noise_to_nothing():
    x, f, rng = series(2100)
    y, weights = f + 0.3 * rng.normal(size=len(x)), rng.integers(1, 5, len(x))
    model = GP(from_zoo("gaussian"))
    fit = autoconj.svi(model, x, y, sample_weight=weights, inducing=8, neighbours="auto")
    assert fit.params["likelihood.sigma"] == pytest.approx(0.3, rel=0.15)
    assert np.std(fit.predict(x) - f) < 0.2


def test_weights_with_white_noise_are_refused():
    model = GP(from_zoo("gaussian", sigma=0.5), KERNEL + kernels.White(0.1))
    with pytest.raises(ValueError, match="Repeat the rows"):
        autoconj.svi(model, X, F, sample_weight=WEIGHTS, **HELD)


@pytest.mark.slow
def test_censored_rows_give_the_dense_fit():
    model, y = GP(from_zoo("gaussian", sigma=0.5), KERNEL, "zero"), F + 0.5 * NORMAL
    limit = np.quantile(y, 0.7)
    y = Censored(np.minimum(y, limit), np.where(y > limit, np.inf, y))
    assert_close(autoconj.svi(model, X, y, **HELD), autoconj.cavi(model, X, y, learn=False))


@pytest.mark.slow
def test_two_latents_give_the_dense_fit(tmp_path):
    priors = {"f": KERNEL, "s": kernels.Matern32(0.3, 3.0)}, {"f": "zero", "s": -0.5}
    model = GP(from_zoo("heteroscedastic_gaussian"), *priors)
    y = F + np.exp(0.7 * np.sin(X[:, 0]) - 0.5) * NORMAL
    autoconj.svi(model, X, y, **HELD).save(tmp_path / "fit")
    fit, dense = autoconj.load(tmp_path / "fit"), autoconj.cavi(model, X, y, learn=False)
    assert_close(fit, dense)
    # The noise's level trades off slowly against f, along a ridge on which the ELBO is flat.
    assert_close(fit, dense, deviations=0.15, latent="s")
    assert fit.elbo == pytest.approx(dense.elbo, abs=1)


@pytest.mark.slow
def test_a_thousand_random_effects_are_found(tmp_path):
    rng = np.random.default_rng(2)
    group, x, effects = rng.integers(1000, size=8000), rng.uniform(0, 10, 8000), np.zeros(1001)
    effects[:1000] = 0.5 * rng.normal(size=1000)
    y = np.sin(x) + effects[group] + 0.5 * rng.normal(size=len(x))
    model = GP(from_zoo("gaussian"), kernels.RBF(columns="x") + kernels.Categorical())
    frame = pandas.DataFrame({"x": x, "group": NAMES[group]})
    autoconj.svi(model, frame, y).save(tmp_path / "fit")
    fit = autoconj.load(tmp_path / "fit")
    assert fit.params["kernel.1.variance"] == pytest.approx(0.25, rel=0.15)
    # Given the curve, each effect is its group's shrunken mean. The last group is unseen.
    sums, sizes = (np.bincount(group, w, 1001) for w in (y - np.sin(x), None))
    new = pandas.DataFrame({"x": np.pi, "group": NAMES})
    mean, variance = fit.predict_f(new)
    assert np.std(mean - sums / (sizes + 1)) < 0.05
    assert variance[-1] == pytest.approx(0.25, rel=0.25)


@pytest.mark.slow
def test_a_kernel_that_is_too_sure_is_widened_until_new_rows_are_covered(tmp_path):
    x, _, rng = series(3000)
    y = np.linalg.cholesky(kernels.Matern12(4.0, 1.5)(x)) @ rng.normal(size=len(x))
    kernel = kernels.Matern12(Param(1.0, fixed=True), Param(1.5, fixed=True))
    model = GP(zoo.gaussian(Param(0.01, fixed=True)), kernel)
    autoconj.svi(model, x[:2100], y[:2100], inducing=8, neighbours=64).save(tmp_path / "fit")
    fit = autoconj.load(tmp_path / "fit")
    low, high = fit.predict_interval(x[2100:], 0.9)
    assert 0.85 < np.mean((low < y[2100:]) & (y[2100:] < high)) < 0.95
    assert "multiply the variance of f" in fit.summary()
    np.testing.assert_allclose(fit.predictor()(x[-3:, None]), fit.predict_f(x[-3:]), rtol=1e-4)
