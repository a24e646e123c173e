"""`gibbs` with every parameter held, on enough rows that most iterations have no Gibbs sweep."""

import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import kernels
from autoconj.results.diagnostics import ess_bulk
from tests.sampling.oracle import rbf
from tests.sampling.test_driver import stop_after

ROWS = 60
X = np.linspace(0, 6, ROWS)
NOISE = np.random.default_rng(0).normal(size=ROWS)
RUN = {"learn": False, "draws": 4000, "chains": 2}


def assert_averages(values, expected):
    errors = values.std(axis=(0, 1)) / np.sqrt(ess_bulk(values))
    assert np.abs((values.mean(axis=(0, 1)) - expected) / errors).max() < 4.5


@pytest.mark.parametrize("offset, sigma", [(0.0, 0.3), (1e6, 1e-3)])
def test_gaussian_noise_gives_the_closed_form(offset, sigma):
    y = offset + np.sin(X) + sigma * NOISE
    model = autoconj.GP(zoo.gaussian(sigma), kernels.RBF(1.5, 1.2), mean=offset)
    fit = autoconj.gibbs(model, X, y, **RUN)
    K = rbf(X, np.array([1.5]), np.array([1.2]))[0] + 1.35e-8 * np.eye(ROWS)  # with the jitter
    gain = np.linalg.solve(K + sigma**2 * np.eye(ROWS), K)
    deviations = fit.draws["f"] - offset - gain @ (y - offset)
    assert fit.stats["cubic_ops"].mean() < 0.2
    assert_averages(deviations, 0)
    assert_averages(deviations**2, sigma**2 * np.diag(gain))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "student_t",
        "laplace",
        "logistic",
    ],
)
def test_independent_rows_match_quadrature(name):
    grid = np.linspace(-12, 12, 4801)[:, None]
    x = np.linspace(-5, 5, 2 * ROWS)
    y = np.sign(x) if name == "logistic" else x
    likelihood, log_likelihood = {
        "student_t": (zoo.student_t(3.0, 1.0), stats.t.logpdf(y, 3, grid)),
        "laplace": (zoo.laplace(1.0), stats.laplace.logpdf(y, grid)),
        "logistic": (zoo.logistic(), special.log_expit(y * grid)),
    }[name]
    weights = special.softmax(log_likelihood - grid**2 / 4, axis=0)
    model = autoconj.GP(likelihood, kernels.White(2.0), "zero")
    fit = autoconj.gibbs(model, x, y, **RUN | {"draws": 12_000})
    assert fit.stats["cubic_ops"].mean() <= 0.5
    for power in (1, 2):
        assert_averages(fit.draws["f"] ** power, (weights * grid**power).sum(axis=0))


@pytest.mark.slow
def test_rows_with_two_distant_modes_keep_their_gibbs_sweeps():
    model = autoconj.GP(zoo.student_t(1.0, 0.02), kernels.White(1.0), "zero")
    y, grid = np.linspace(2, 3.5, ROWS), np.linspace(-6, 6, 24001)[:, None]
    fit = autoconj.gibbs(model, X, y, **RUN | {"draws": 20_000})
    weights = special.softmax(stats.cauchy.logpdf(y, grid, 0.02) - grid**2 / 2, axis=0)
    assert fit.stats["cubic_ops"].mean() == 1
    assert_averages(fit.draws["f"], (weights * grid).sum(axis=0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::autoconj.errors.ConvergenceWarning")
@pytest.mark.parametrize("killed_at", [10, 70, 131])
def test_a_checkpoint_resumes_in_warm_up_and_after_it(killed_at, monkeypatch, tmp_path):
    problem = autoconj.GP(zoo.laplace(1.0), kernels.White(2.0), "zero"), X, NOISE
    options = RUN | {"draws": 60, "warmup": 100}
    whole = autoconj.gibbs(*problem, **options)
    with monkeypatch.context() as patch:
        patch.setattr("autoconj.results.storage.checkpoint.Checkpoint.due", lambda _: True)
        stop_after(patch, killed_at, SystemExit)
        with pytest.raises(SystemExit):
            autoconj.gibbs(*problem, **options, checkpoint=tmp_path / "run")
    resumed = autoconj.gibbs(*problem, **options, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws["f"], whole.draws["f"])
