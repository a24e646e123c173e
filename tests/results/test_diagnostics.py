"""R-hat and effective sample sizes against ArviZ, and the warning that rests on them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from autoconj.results.diagnostics import ess_bulk, ess_tail, rhat
from autoconj.results.diagnostics.mixing import mixing_problem
from autoconj.results.extras import require


def autoregression(correlation, shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 0] /= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)


CHAINS = {
    "independent": autoregression(0.0, (4, 500, 3)),
    "sticky": autoregression(0.95, (4, 501, 3)),
    "antithetic": autoregression(-0.6, (2, 300, 3)),
    "skewed": np.exp(3 * autoregression(0.5, (3, 200, 3))),
    "tied": autoregression(0.7, (4, 200, 3)).round(),
    "apart": autoregression(0.3, (4, 100, 3)) + np.arange(4)[:, None, None],
    "unequal spreads": autoregression(0.3, (2, 100, 3)) * np.array([1, 5])[:, None, None],
    "short": autoregression(0.2, (4, 12, 3)),
}


@pytest.mark.parametrize("kind", CHAINS)
def test_diagnostics_match_arviz(kind):
    arviz, draws = require("arviz", "arviz"), CHAINS[kind]
    posterior = {"posterior": {"x": draws}}
    old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**posterior) if old else arviz.from_dict(posterior)
    np.testing.assert_allclose(rhat(draws), arviz.rhat(data)["x"], rtol=1e-9)
    np.testing.assert_allclose(ess_bulk(draws), arviz.ess(data, method="bulk")["x"], rtol=1e-9)
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(ess_tail(draws), tail, rtol=1e-9)


def test_ess_matches_the_closed_form_for_an_autoregression():
    ess = ess_bulk(autoregression(0.8, (4, 2000, 150)))
    assert ess.shape == (150,)
    assert ess.mean() == pytest.approx(8000 * 0.2 / 1.8, rel=0.05)


def test_constant_short_and_single_chains_give_no_nan():
    constant, short = np.full((4, 100), 0.1), np.arange(6.0).reshape(2, 3)
    assert (rhat(constant), ess_bulk(constant), ess_tail(constant)) == (1, 400, 400)
    assert (rhat(short), ess_bulk(short)) == (np.inf, 2)
    assert rhat(constant + np.arange(4)[:, None]) == np.inf
    assert rhat(autoregression(0.0, (1, 1000))) < 1.01 < rhat(np.arange(1000.0)[None])
    with pytest.raises(ValueError, match="NaN"):
        rhat(constant * np.nan)


@pytest.mark.parametrize("seed", range(3))
def test_a_healthy_run_does_not_warn_by_chance(seed):
    parameters = autoregression(0.85, (4, 1000, 15), seed)
    named = {str(i): parameters[..., i] for i in range(15)}
    assert mixing_problem(named, autoregression(0.85, (4, 1000, 500), seed), "gibbs") is None


def test_one_bad_latent_value_among_hundreds_is_named():
    f = autoregression(0.3, (4, 1000, 500))
    f[0, :, 123] += 2
    problem = mixing_problem({}, f, "mcmc")
    assert "f[123] has R-hat" in problem
    assert "draws=4000" in problem


def test_stuck_and_tiny_runs_are_reported():
    f = autoregression(0.0, (1, 1000, 2))
    assert mixing_problem({}, f, "gibbs") is None
    assert "nu never moved" in mixing_problem({"nu": np.ones((1, 1000))}, f, "gibbs")
    assert "never moved" in mixing_problem({}, 0 * f, "gibbs")
    assert "too few" in mixing_problem({}, f[:, :3], "gibbs")
