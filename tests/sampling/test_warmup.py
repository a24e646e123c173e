import jax
import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo
from autoconj.results.diagnostics import ess_bulk
from autoconj.sampling import chains, driver
from autoconj.sampling.adaptation import GradientCovariance, RunningCovariance
from autoconj.sampling.warmup import pooled
from tests.sampling.test_driver import stop_after

pytestmark = pytest.mark.filterwarnings("ignore::autoconj.errors.ConvergenceWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 5))
Y = X[:, 0] + 0.3 * RNG.normal(size=12)


def sample(columns=5, **options):
    model = autoconj.GP(zoo.gaussian())
    return autoconj.gibbs(model, X[:, :columns], Y, **{"draws": 20} | options)


@pytest.fixture
def runs(monkeypatch):
    seen, gathered = [], driver._gathered
    monkeypatch.setattr(
        driver, "_gathered", lambda run, data: seen.append(run) or gathered(run, data)
    )
    return seen


def test_pooled_moments_are_those_of_all_draws():
    draws = np.random.default_rng(1).normal(size=(3, 50, 2)) + np.arange(3)[:, None, None]

    def state(own):
        moments = RunningCovariance(own.mean(axis=0), np.cov(own.T, ddof=0), np.eye(2), 0.5)
        return {"position": own[-1], "curvature": GradientCovariance(moments)}

    every = draws.reshape(-1, 2)
    for own, shared in zip(draws, pooled([state(own) for own in draws]), strict=True):
        moments = shared["curvature"].moments
        np.testing.assert_allclose(moments.mean, every.mean(axis=0))
        np.testing.assert_allclose(moments.covariance, np.cov(every.T, ddof=0))
        np.testing.assert_array_equal(shared["position"], own[-1])


@pytest.mark.parametrize(
    ("options", "length"),
    [({}, 200), ({"chains": 8}, 200), ({"chains": 2}, 400), ({"chains": 1}, 500)],
)
def test_more_chains_need_a_shorter_warm_up(options, length, runs):
    sample(**options)
    assert runs[0].done == length + 20


def test_random_walks_keep_the_long_warm_up(runs):
    sample(columns=2)
    assert runs[0].done == 520


def test_chains_learn_one_shape_unless_a_length_is_given(runs):
    sample()
    alone, fewer = sample(warmup=200), sample(warmup=200, chains=2)
    np.testing.assert_array_equal(alone.draws["f"][:2], fewer.draws["f"])
    shared, own = (
        np.array([state.tunings[0].theta_moments.factor for state in run.states])
        for run in runs[:2]
    )
    assert shared.std(axis=0).max() < own.std(axis=0).max() / 2


@pytest.mark.parametrize("killed_at", [110, 137])
def test_a_shared_warm_up_resumes_to_the_unbroken_result(killed_at, monkeypatch, tmp_path):
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(driver.Checkpoint, "due", lambda _: True)
        stop_after(patch, killed_at, SystemExit)
        sample(checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="warmup=None, now 200"):
        sample(checkpoint=tmp_path / "run", warmup=200)
    jax.tree.map(
        np.testing.assert_array_equal, sample(checkpoint=tmp_path / "run").draws, sample().draws
    )


def test_pooling_compiles_nothing():
    sample(warmup=5)
    advance = chains.jit_sampler_for(1, chains.advance)
    compiled = advance._cache_size()
    sample()
    assert advance._cache_size() == compiled


@pytest.mark.slow
def test_the_draws_agree_with_importance_sampling_from_the_prior():
    prior = autoconj.priors.LogNormal(0.5, 0.7)
    lengthscale = autoconj.Param(np.ones(5), prior=prior)
    kernel = autoconj.kernels.RBF(autoconj.Param(1.0, prior=prior), lengthscale)
    model = autoconj.GP(zoo.gaussian(autoconj.Param(1.0, prior=prior)), kernel, "zero")
    draws = autoconj.gibbs(model, X, Y, draws=4000).draws
    names = "likelihood.sigma", "kernel.variance", "kernel.lengthscale"
    logs = np.log(np.dstack([draws[name] for name in names]))

    proposed = np.random.default_rng(2).normal(0.5, 0.7, size=(200_000, 7))
    sigma, variance, lengths = np.split(np.exp(proposed), [1, 2], axis=1)
    squared = np.einsum("ijd,sd->sij", (X[:, None] - X) ** 2, lengths**-2)
    covariance = variance[..., None] * np.exp(-squared / 2) + sigma[..., None] ** 2 * np.eye(12)
    fit = np.linalg.solve(covariance, Y[:, None])[..., 0] @ Y
    weights = np.exp(-(fit + np.linalg.slogdet(covariance)[1]) / 2)
    weights /= weights.sum()

    error = logs.std(axis=(0, 1)) * np.sqrt(1 / ess_bulk(logs) + weights @ weights)
    assert np.all(np.abs(logs.mean(axis=(0, 1)) - weights @ proposed) < 4 * error)
