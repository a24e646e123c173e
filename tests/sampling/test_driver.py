import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import autoconj
import likelihood_zoo as zoo
from autoconj.compiling import jit_sampler_for
from autoconj.sampling import chains, driver

pytestmark = pytest.mark.filterwarnings("ignore::autoconj.errors.ConvergenceWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 2))
Y = X[:, 0] + 0.3 * RNG.normal(size=12)


def sample(y=Y, **options):
    options = {"draws": 400, "warmup": 50, "chains": 3} | options
    return autoconj.gibbs(autoconj.GP(zoo.gaussian()), X, y, **options)


def stop_after(monkeypatch, iterations, error):
    advance = chains.Chains.advance

    def stopping(run, count, pool):
        if run.done >= iterations:
            raise error
        advance(run, min(count, iterations - run.done), pool)

    monkeypatch.setattr(chains.Chains, "advance", stopping)


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws():
    first, again, other = sample(), sample(), sample(seed=1)
    for name, value in first.draws.items():
        np.testing.assert_array_equal(value, again.draws[name])
        assert not np.array_equal(value, other.draws[name])
        assert not np.array_equal(value[0], value[1])


def test_thinning_keeps_every_nth_sweep():
    every, thinned = sample(), sample(draws=100, thin=4)
    np.testing.assert_array_equal(thinned.draws["f"], every.draws["f"][:, 3::4])
    assert thinned.stats["cubic_ops"].sum() == every.stats["cubic_ops"].sum()
    assert thinned.stats["accept_theta"].mean() == pytest.approx(every.stats["accept_theta"].mean())


def test_new_data_and_lengths_compile_nothing():
    sample()
    advance = jit_sampler_for(1, chains.advance)
    assert advance._cache_size()
    compiled = advance._cache_size(), chains.first_state._cache_size()
    sample(100 * Y + 5, draws=30, warmup=7, chains=2, thin=2, seed=9)
    assert (advance._cache_size(), chains.first_state._cache_size()) == compiled


def test_global_settings_are_left_alone():
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        sample(draws=5)
        assert threadpool_info() == before
    assert not jax.config.jax_enable_x64


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    whole = sample()
    stop_after(monkeypatch, 130, KeyboardInterrupt)
    with pytest.warns(autoconj.InterruptedWarning, match="80 draws"):
        partial = sample()
    np.testing.assert_array_equal(partial.draws["f"], whole.draws["f"][:, :80])


def test_ctrl_c_in_warm_up_says_that_there_are_no_draws_yet(monkeypatch):
    stop_after(monkeypatch, 20, KeyboardInterrupt)
    with pytest.warns(autoconj.InterruptedWarning, match="not yet draws"):
        assert np.isfinite(sample().draws["f"]).all()


@pytest.mark.parametrize("killed_at", [20, 131])
def test_a_checkpoint_resumes_to_the_unbroken_result(killed_at, monkeypatch, tmp_path):
    options = {"draws": 100, "thin": 2, "checkpoint": tmp_path / "run"}
    whole = sample(draws=100, thin=2)
    with monkeypatch.context() as patch:
        patch.setattr(driver.Checkpoint, "due", lambda _: True)
        stop_after(patch, killed_at, SystemExit)
        with pytest.raises(SystemExit):
            sample(**options)
    resumed = sample(**options)
    for name, value in whole.draws.items():
        np.testing.assert_array_equal(resumed.draws[name], value)
    np.testing.assert_array_equal(resumed.stats["cubic_ops"], whole.stats["cubic_ops"])
    with pytest.raises(ValueError, match="other data"):
        sample(Y + 1, **options)
    with pytest.raises(ValueError, match="other options"):
        sample(plain=True, **options)


def test_a_run_that_has_not_mixed_warns_at_the_callers_line():
    with pytest.warns(autoconj.ConvergenceWarning, match="not mixed") as caught:
        sample(draws=10, warmup=0)
    assert caught[0].filename == __file__


def test_progress_is_silent_off_a_terminal_unless_asked_for(capsys):
    sample(draws=5)
    assert capsys.readouterr().err == ""
    sample(draws=5, progress=True)
    assert "gibbs" in capsys.readouterr().err


@pytest.mark.parametrize("option", [{"draws": 0}, {"chains": 1.5}, {"learn": "no"}, {"thin": -1}])
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        sample(**option)


def test_a_start_in_the_wrong_units_gives_the_draws_of_an_unset_one():
    given = autoconj.GP(zoo.gaussian(sigma=1.0))
    draws = autoconj.gibbs(given, X, 1e6 * Y, draws=5, warmup=5, chains=1).draws
    unset = sample(1e6 * Y, draws=5, warmup=5, chains=1).draws
    np.testing.assert_allclose(draws["likelihood.sigma"], unset["likelihood.sigma"], rtol=1e-6)
