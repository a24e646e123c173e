"""Probabilities of intervals and draws within them, against distribution functions by mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import likelihood_zoo as zoo
from autoconj import Censored, Likelihood
from autoconj.compiling import jit_for
from autoconj.likelihood.censoring_draws import draw_unseen_y
from autoconj.likelihood.expectation import expected_log_density, tilted_moments
from autoconj.likelihood.observations import LOWER, UPPER, WEIGHT
from tests.likelihood.censored_cases import INF, LAWS, censored_obs, likelihood_of, log_probability

pytestmark = pytest.mark.usefixtures("float64")

# Huber's constant is itself a quadrature, good to 2e-5, and its curvature jumps.
TOLERANCES = {"two modes, far apart": 2e-5, "huber": [3e-5, 3e-5, 1e-2, 3e-4]}


def slow_but(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def quickly_compiled(function, *static):
    return jit_for(1, function, *static)


@quickly_compiled
def value_and_derivatives(likelihood, obs, f):
    """The value, its first two derivatives in f, and its derivative in the parameter."""

    def total(f, a):
        logs = likelihood.with_values({"a": a}).log_density(obs, f)
        return logs.sum(), logs

    slopes = jax.grad(total, argnums=(0, 1), has_aux=True)
    a = jnp.full_like(f, likelihood.params["a"].value)
    ((by_f, by_a), logs), ((twice, _), _) = jax.jvp(lambda f: slopes(f, a), (f,), (0 * f + 1,))
    return jnp.stack([logs, by_f, twice, by_a], axis=1)


def by_differences(law, lower, upper, f, unit):
    with mp.workdps(50):
        step = mp.mpf(1e-12)
        here, above, below, moved = (
            log_probability(law, lower, upper, f + df * step * unit, law.a + da * step * unit)
            for df, da in ((0, 0), (1, 0), (-1, 0), (0, 1))
        )
        twice = (above + below - 2 * here) / step**2
        return [here, (above - below) / (2 * step), twice, (moved - here) / step]


@pytest.mark.parametrize("name", slow_but(LAWS, "gaussian", "gaussian, small", "gaussian, large"))
def test_log_probability_and_its_derivatives(name):
    law = LAWS[name]
    unit = law.a if name.startswith("gaussian") else 1.0
    lower, upper, f = np.array(law.rows, float).T
    found = value_and_derivatives(likelihood_of(law), censored_obs(lower, upper, law.support), f)
    exact = np.array([by_differences(law, *row, unit) for row in law.rows], float)
    size = 1 + np.abs(exact) * [1e-6, 1, 1, 1]
    errors = np.abs(found * unit ** np.array([0, 1, 2, 1]) - exact) / size
    assert (errors.max(axis=0) < TOLERANCES.get(name, 3e-7)).all()


@pytest.mark.slow
def test_exact_rows_whole_lines_and_the_end_of_a_finite_support():
    lower, upper = np.array([[4, 0, 10, 11, 0, 8, 0, 2], [4, INF, INF, INF, 10, 30, 0, 40]])
    f = np.array([[-3.0], [0.2], [9.0]])
    found = zoo.binomial(trials=10).log_prob(Censored(lower, upper), f)
    counts = np.arange(11)[:, None, None]
    inside = (counts >= lower) & (counts <= upper)
    exact = (stats.binom.pmf(counts, 10, 1 / (1 + np.exp(-f))) * inside).sum(axis=0)
    np.testing.assert_allclose(np.exp(found), exact, rtol=1e-9)


@pytest.mark.slow
def test_a_pseudo_likelihood_is_integrated_as_declared_and_normalised_for_predictions():
    likelihood = Likelihood.from_log_density("-(y-f)**2/2 - f**2/4", pseudo=True)
    obs, f = censored_obs([-1.0, 2.0, -INF], [INF, 3.0, 0.1]), np.full(3, 0.7)
    exact = np.log(stats.norm(f).cdf(obs[UPPER]) - stats.norm(f).cdf(obs[LOWER]))
    methods = type(likelihood).normalised_log_density, type(likelihood).log_density
    normalised, declared = (quickly_compiled(method)(likelihood, obs, f) for method in methods)
    offset = likelihood.host_log_density({"y": f}, f) - stats.norm.logpdf(0)
    np.testing.assert_allclose([normalised, declared], [exact, exact + offset], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weibull", "zero-inflated"])
def test_draws_follow_the_truncated_law(name):
    law, count = LAWS[name], 4000
    rows = [row for row in law.rows if not row[1] - row[0] < 1e-8 * abs(row[0])]
    lower, upper, f = np.repeat(np.array(rows, float), count, axis=0).T
    obs = {**censored_obs(lower, upper, law.support), WEIGHT: np.ones_like(f)}
    drawn = jit_for(len(f), draw_unseen_y)(likelihood_of(law), jax.random.key(0), obs, f)
    assert set(drawn) == {"y", WEIGHT}
    for (low, high, at), y in zip(rows, np.reshape(drawn["y"], (-1, count)), strict=True):
        assert low <= y.min() and y.max() <= high
        for cut in np.quantile(y, [0.02, 0.3, 0.7, 0.98], method="lower"):
            with mp.workdps(30):
                part, whole = (log_probability(law, low, end, at, law.a) for end in (cut, high))
                p = min(float(mp.exp(part - whole)), 1.0)
            assert abs(np.mean(y <= cut) - p) < 4.5 * np.sqrt(p * (1 - p) / count) + 1 / count


def log_normal_interval(lower, upper, f, sigma):
    side = np.sign(lower + upper - 2 * f) or 1.0
    far, near = np.sort(stats.norm.logsf(side * (np.array([lower, upper]) - f) / sigma))
    return near + np.log(-np.expm1(far - near))


@pytest.mark.slow
def test_expectations_resolve_both_ends_of_an_interval_under_little_noise():
    sigma, mean, spread = 0.02, 0.3, 1.5
    lower, upper = np.array([[-1.0, 2.0, -INF, 1.0, -2.0], [1.5, INF, 0.0, 1.01, 5.0]])
    arguments = zoo.gaussian(sigma), censored_obs(lower, upper), np.full(5, mean), np.full(5, 2.25)

    def reference(low, high):
        ends = [end for end in (low, high) if np.isfinite(end)]
        points = np.add.outer(ends, [-0.2, 0, 0.2]).ravel()

        def terms(f):
            logs = log_normal_interval(low, high, f, sigma)
            return stats.norm.pdf(f, mean, spread) * np.append(
                logs, np.exp(logs) * f ** np.arange(3)
            )

        return integrate.quad_vec(terms, -14, 14, points=points, epsrel=1e-11)[0]

    expected, mass, first, second = np.array(list(map(reference, lower, upper))).T
    for fast, tolerance in ((False, 1e-6), (True, 5e-3)):
        found = quickly_compiled(expected_log_density, "fast")(*arguments, fast=fast)
        np.testing.assert_allclose(found, expected, rtol=tolerance)
    exact = np.log(mass), first / mass, second / mass - (first / mass) ** 2
    np.testing.assert_allclose(quickly_compiled(tilted_moments)(*arguments), exact, rtol=1e-5)
