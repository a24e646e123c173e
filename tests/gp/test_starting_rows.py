"""Starting values and default priors from weighted, censored and bounded rows."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import likelihood_zoo as zoo
from autoconj import GP, Censored, Likelihood, kernels
from autoconj.data.dataset import prepare
from autoconj.gp.parameters.weighted import median_of
from autoconj.gp.starting import start
from tests.small_fits import from_zoo

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, (300, 2))
Y = np.sin(4 * X[:, 0]) + 0.1 * RNG.standard_cauchy(300)
COPIES = RNG.integers(0, 4, 300)
OUTCOMES = {
    "gaussian": Y,
    "logistic": Y > 0.5,
    "poisson": RNG.poisson(np.exp(np.sin(X[:, 0]))),
    "softmax": np.digitize(Y, [-0.8, 0.3]),
}


def started(model, X, y, weights=None):
    return start(model, prepare(model.likelihood, X, y, None, weights))


def numbers(model):
    """Every starting value, default prior, step and limit."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])


@pytest.mark.parametrize(
    ("name", "y"), [*OUTCOMES.items(), ("gaussian", Censored(Y, np.where(Y > 0, np.inf, Y)))]
)
def test_whole_weights_start_exactly_as_repeated_rows_in_any_order(name, y):
    kernel = kernels.RBF() + kernels.Periodic(columns=0) + kernels.Linear()
    model = GP(from_zoo(name), kernel, "linear")
    rows = np.random.default_rng(1).permutation(np.repeat(np.arange(300), COPIES))
    weighted = numbers(started(model, X, y, COPIES))
    np.testing.assert_array_equal(weighted, numbers(started(model, X[rows], y[rows])))
    assert not np.allclose(weighted, numbers(started(model, X, y)))


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_start_is_continuous_in_the_weights(name):
    model, weights = GP(from_zoo(name), mean="linear"), COPIES + 1.0
    nudged = weights + 1e-6 * np.random.default_rng(1).normal(size=300)
    at, near = (numbers(started(model, X, OUTCOMES[name], w)) for w in (weights, nudged))
    np.testing.assert_allclose(near, at, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("rows", [1, 2, 5, 6])
def test_a_weighted_median_is_that_of_the_repeated_values(rows):
    copies = COPIES[:rows] + 1
    expected = np.median(np.repeat(Y[:rows], copies))
    assert median_of(Y[:rows], copies) == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_mostly_censored_rows_start_at_the_censored_normal_fit(unit):
    y = unit * np.random.default_rng(2).normal(5, 2, 300)
    limit = np.quantile(y, 0.1)
    model = GP(from_zoo("gaussian"))
    model = started(model, X, Censored(np.minimum(y, limit), np.where(y > limit, np.inf, y)))
    mean, sd = stats.norm.fit(
        stats.CensoredData.right_censored(np.minimum(y, limit) / unit, y > limit)
    )
    assert model.mean.constant.value / unit == pytest.approx(mean, abs=0.1 * sd)
    assert np.sqrt(model.kernel.variance.value) / unit == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("lower", [np.full(300, 7.0), 7 + X[:, 0]])
def test_rows_that_are_all_censored_start_a_little_above_their_limits(lower):
    model = started(GP(from_zoo("gaussian")), X, Censored(lower, np.inf))
    assert lower.mean() < model.mean.constant.value < 10 * lower.mean()
    assert 1 < model.kernel.variance.value < 1e3


@pytest.mark.parametrize(("rows", "lower", "upper"), [(3, 1e7, np.inf), (90, -1e4, 1e9)])
def test_far_ends_of_intervals_do_not_inflate_the_start(rows, lower, upper):
    y, is_censored = np.random.default_rng(2).normal(50, 10, 300), np.arange(300) < rows
    y = Censored(np.where(is_censored, lower, y), np.where(is_censored, upper, y))
    model = started(GP(from_zoo("gaussian")), X, y)
    assert model.mean.constant.value == pytest.approx(50, abs=3)
    assert np.sqrt(model.kernel.variance.value) == pytest.approx(10, rel=0.3)


@pytest.mark.slow
def test_a_log_rate_starts_at_events_over_time_at_risk():
    times = 1e6 * np.random.default_rng(3).exponential(size=200)
    seen = np.minimum(times, 1e5)
    model = GP(Likelihood.from_log_density("f - y*exp(f)", support="positive"))
    model = started(model, X[:200], Censored(seen, np.where(times > seen, np.inf, seen)))
    expected = np.log(np.sum(times == seen) / seen.sum())
    assert model.mean.constant.value == pytest.approx(expected, abs=1e-4)
    assert model.kernel.variance.value == 1


def test_a_log_scale_follows_the_unit_of_y():
    y = np.random.default_rng(4).normal(size=300)
    for unit in 1e-6, 1.0, 1e6:
        model = started(GP(zoo.stochastic_volatility()), X, unit * y)
        assert model.mean.constant.value == pytest.approx(
            np.log(np.mean((unit * y) ** 2)) / 2, abs=1e-5
        )
        assert model.kernel.variance.value == 1


@pytest.mark.slow
def test_a_share_starts_at_its_best_constant_log_odds():
    y = np.random.default_rng(5).beta(2, 18, 300)
    model = started(GP(zoo.beta(precision=20.0)), X, y)

    def loss(f):
        return -stats.beta.logpdf(y, 20 * special.expit(f), 20 * special.expit(-f)).sum()

    best = optimize.minimize_scalar(loss, bounds=(-5, 5)).x
    assert model.mean.constant.value == pytest.approx(best, abs=0.002)
