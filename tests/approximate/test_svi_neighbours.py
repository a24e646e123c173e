"""svi with neighbours: when it takes them, what it returns, and how its runs end and resume."""

import pickle
from functools import cache

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import autoconj
from autoconj import GP, kernels, programs
from autoconj.estimators import GPRegressor
from autoconj.gp.solvers import SplitPrior
from autoconj.results.storage import checkpoint as checkpoints
from autoconj.results.storage.archive import read_archive, write_archive
from tests.small_fits import from_zoo

ROWS, NOISE = 2100, 0.1
OPTIONS = {"inducing": 8, "neighbours": "auto"}
NEW = np.random.default_rng(1).uniform(0, 100, 200)


def truth(x):
    return np.sin(x / 15) + 0.7 * np.sin(3 * x)


_rng = np.random.default_rng(0)
X = np.sort(_rng.uniform(0, 100, ROWS))
ERRORS = NOISE * _rng.normal(size=ROWS)
Y = truth(X) + ERRORS


def fit_series(X=X, y=Y, **options):
    return autoconj.svi(GP(from_zoo("gaussian")), X, y, **(OPTIONS | options))


@cache
def reference():
    return fit_series()


def assert_same(fit, other):
    assert fit.elbo == other.elbo
    np.testing.assert_array_equal(fit.predict_f(NEW), other.predict_f(NEW))


def test_it_follows_what_the_inducing_points_cannot():
    fit = reference()
    mean, variance = fit.predict_f(NEW)
    assert np.std(mean - truth(NEW)) < 0.5 * NOISE
    assert 0.6 < np.std((mean - truth(NEW)) / np.sqrt(variance)) < 1.3
    assert fit.params["likelihood.sigma"] == pytest.approx(NOISE, rel=0.1)
    assert {"kernel.variance", "kernel.lengthscale", "local.lengthscale"} <= set(fit.params)
    assert "64 neighbours" in fit.summary() and "holds its training rows" in fit.summary()


def test_elbo_and_left_out_scores_are_those_of_exact_regression():
    fit = reference()
    total = fit.model.kernel(X) + fit.params["likelihood.sigma"] ** 2 * np.eye(ROWS)
    inverse, centred = np.linalg.inv(total), Y - fit.params["mean.constant"]
    evidence = -(centred @ inverse @ centred + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    # The ELBO also integrates over the mean's constant, which costs a few nats.
    assert evidence - 6 < fit.elbo < evidence + 1
    precision = np.diag(inverse)
    left_out = (np.log(precision / (2 * np.pi)) - (inverse @ centred) ** 2 / precision) / 2
    assert np.abs(fit.loo_log_density() - left_out).mean() < 0.01


def test_joint_draws_are_as_wide_as_the_marginals_and_move_together():
    at = np.array([20.0, 20.001, 70.0])
    draws, (mean, variance) = reference().sample_f(at, 4000), reference().predict_f(at)
    np.testing.assert_allclose((draws.mean(0) - mean) / np.sqrt(variance), 0, atol=0.06)
    np.testing.assert_allclose(draws.var(0), variance, rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(draws.T)[0], [1, 1, 0], atol=0.06)


def test_a_prediction_does_not_depend_on_the_other_rows_asked_for():
    together = np.array(reference().predict_f(NEW))
    np.testing.assert_allclose(reference().predict_f(NEW[7:9]), together[:, 7:9], rtol=1e-7)


def test_it_survives_a_file_and_a_pickle(tmp_path):
    reference().save(tmp_path / "fit")
    for copy in (autoconj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(reference()))):
        assert_same(copy, reference())
        assert list(copy.params) == list(reference().params)
        np.testing.assert_array_equal(copy.weights(), reference().weights())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("count", lambda _: ROWS + 1),
        ("scales", np.negative),
        ("widening", lambda _: 0.5),
        ("categories", lambda _: [1]),
        ("site_precision", np.negative),
        ("site_shift", lambda shift: shift[:, 1:]),
        ("inducing", lambda points: points[1:]),
        ("directions", lambda directions: 2 * directions),
        ("directions", lambda directions: directions[1:]),
        ("feature_root", lambda root: root * np.nan),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(tmp_path, name, change):
    reference().save(tmp_path / "fit")
    content = read_archive(tmp_path / "fit", "result", migrate=None)
    stored = content["posterior"]["neighbours"]
    stored[name] = change(stored[name])
    write_archive(tmp_path / "fit", "result", content)
    with pytest.raises(ValueError, match="does not fit the rest"):
        autoconj.load(tmp_path / "fit")


@pytest.mark.slow
def test_a_file_without_directions_has_all_axes(tmp_path, monkeypatch):
    monkeypatch.setattr(SplitPrior, "principal_directions", lambda prior, _: prior.directions)
    fit = fit_series()
    fit.save(tmp_path / "fit")
    content = read_archive(tmp_path / "fit", "result", migrate=None)
    del content["posterior"]["neighbours"]["directions"]
    write_archive(tmp_path / "fit", "result", content)
    assert_same(autoconj.load(tmp_path / "fit"), fit)


def test_smooth_data_keep_to_inducing_points():
    fit = fit_series(y=np.sin(X / 15) + ERRORS)
    assert fit.data is None and not any(name.startswith("local") for name in fit.params)


def test_a_call_that_passes_inducing_keeps_to_it_and_is_warned():
    with pytest.warns(autoconj.MissingStructureWarning, match='neighbours="auto"'):
        assert autoconj.svi(GP(from_zoo("gaussian")), X, Y, inducing=8).data is None


@pytest.mark.slow
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    seen = []
    fit_series(callback=lambda step, _: seen.append(step))

    def interrupt(step, _):
        if step == seen[-3]:
            raise KeyboardInterrupt

    with pytest.warns(autoconj.InterruptedWarning, match="through inducing points"):
        assert fit_series(callback=interrupt, checkpoint=tmp_path / "run").data is None
    resumed = []
    fit = fit_series(checkpoint=tmp_path / "run", callback=lambda step, _: resumed.append(step))
    assert resumed == seen[-2:]
    assert_same(fit, reference())
    assert_same(fit_series(checkpoint=tmp_path / "run"), reference())


@pytest.mark.slow
def test_a_run_resumes_between_passes(tmp_path, monkeypatch):
    save = checkpoints.Checkpoint.save

    def save_then_interrupt(self, version, state):
        save(self, version, state)
        if "neighbours/passes/gap" in state:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(autoconj.InterruptedWarning):
        patch.setattr(checkpoints.Checkpoint, "due", lambda _: True)
        patch.setattr(checkpoints.Checkpoint, "save", save_then_interrupt)
        early = fit_series(checkpoint=tmp_path / "run")
    assert not early.converged and np.std(early.predict(NEW) - truth(NEW)) < NOISE
    assert_same(fit_series(checkpoint=tmp_path / "run"), reference())


@pytest.mark.slow
def test_a_memory_map_gives_the_same_fit(tmp_path):
    np.save(tmp_path / "X.npy", X[:, None])
    assert_same(fit_series(np.load(tmp_path / "X.npy", mmap_mode="r")), reference())


@pytest.mark.slow
def test_units_and_the_order_of_rows_do_not_matter():
    order = np.random.default_rng(2).permutation(ROWS)
    fit = fit_series(1e4 * X[order] + 1.7e9, 1e6 * Y[order] + 1e9)
    mean, (expected, variance) = fit.predict_f(1e4 * NEW + 1.7e9)[0], reference().predict_f(NEW)
    assert np.std(((mean - 1e9) / 1e6 - expected) / np.sqrt(variance)) < 0.2


@pytest.mark.slow
def test_a_given_kernel_is_the_one_fitted_and_its_period_forecasts():
    x = np.sort(np.random.default_rng(3).uniform(0, 100, ROWS))
    rough = np.linalg.cholesky(kernels.Matern12(0.09, 0.5)(x)) @ (ERRORS / NOISE)
    y = 2 * np.sin(2 * np.pi * x / 7) + rough + 0.05 * np.random.default_rng(4).normal(size=ROWS)
    model = GP(from_zoo("gaussian"), kernels.Periodic(period=7.0) + kernels.Matern12())
    fit = autoconj.svi(model, x, y, inducing=40, neighbours=32)
    assert list(fit.params) == list(model.params)
    assert fit.params["kernel.1.lengthscale"] == pytest.approx(0.5, rel=0.4)
    ahead = np.linspace(105, 125, 50)
    assert np.std(fit.predict(ahead) - 2 * np.sin(2 * np.pi * ahead / 7)) < 0.2


@pytest.mark.parametrize("neighbours", [-1, 2.5, "many", None, True, 10_000])
def test_a_bad_count_is_refused(neighbours):
    with pytest.raises((TypeError, ValueError), match="neighbours must"):
        fit_series(neighbours=neighbours)


@pytest.mark.slow
def test_an_estimator_takes_neighbours_and_its_result_plots():
    matplotlib.use("Agg")
    estimator = GPRegressor(from_zoo("gaussian"), **OPTIONS).fit(X[:, None], Y)
    assert np.std(estimator.predict(NEW[:, None]) - truth(NEW)) < 0.5 * NOISE
    axes = autoconj.plots.fit(estimator.result_)
    x, drawn = max((line.get_data() for line in axes.lines), key=lambda data: len(data[0]))
    assert np.median(np.abs(drawn - truth(np.asarray(x)))) < NOISE
    pyplot.close("all")


@pytest.mark.slow
def test_a_refit_on_another_number_of_rows_compiles_nothing():
    reference().log_density(X[:50], Y[:50])
    compiled = programs.count_programs()
    assert fit_series(X[:-37], Y[:-37]).data is not None
    assert programs.count_programs() == compiled
