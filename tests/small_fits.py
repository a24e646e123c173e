"""One small problem for every inference call, in one shape so that compilations are shared."""

import functools
import warnings

import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo

ROWS = 40
SAMPLERS = ("gibbs", "mcmc")
METHODS = ("cavi", "svi", "gibbs", "mcmc", "laplace", "ep")
OPTIONS = {
    "svi": {"inducing": 16},
    **{name: {"draws": 120, "thin": 2, "warmup": 150, "chains": 1} for name in SAMPLERS},
}
# Enough where two fits must agree to the last digit, or where only an error matters.
BRIEF = OPTIONS | {name: {"draws": 5, "warmup": 10, "chains": 1} for name in SAMPLERS}


def fits(quick, slow=()):
    marked = [pytest.param(name, marks=[pytest.mark.slow, pytest.mark.optimised]) for name in slow]
    return pytest.mark.parametrize("method", [*quick, *marked])


# Refusals compile nothing, so they are tested on every method; fits of the samplers and the
# classic approximations are slow.
every_method = fits(METHODS)
every_fit = fits(METHODS[:2], slow=METHODS[2:])


@functools.cache
def from_zoo(name, **values):
    return getattr(zoo, name)(**values)


def truth(X):
    return np.sin(X[:, 0] / 25) + X[:, 1] / 100


# Whole numbers and sixty-fourths, which integers and float32 hold exactly.
_rng = np.random.default_rng(0)
X = _rng.integers(0, 100, size=(ROWS, 2)).astype(float)
NEW = _rng.integers(15, 85, size=(8, 2)).astype(float)
Y = np.round(64 * (truth(X) + 0.1 * _rng.standard_t(4, ROWS))) / 64
IS_HIGH = X[:, 0] + 15 * _rng.logistic(size=ROWS) > 50


def fit(method, X, y, likelihood=zoo.student_t, kernel=None, brief=False, **options):
    options = (BRIEF if brief else OPTIONS).get(method, {}) | options
    model = autoconj.GP(likelihood(), kernel)
    with warnings.catch_warnings():
        if method in SAMPLERS:  # one short chain is below the sample size that they ask for
            warnings.simplefilter("ignore", autoconj.ConvergenceWarning)
        return getattr(autoconj, method)(model, X, y, **options)


def classify(method, X, y, **options):
    return fit(method, X, y, zoo.logistic, **options)


@functools.cache
def regression(method, brief=False):
    return fit(method, X, Y, brief=brief)


@functools.cache
def classification(method, brief=False):
    return classify(method, X, IS_HIGH.astype(float), brief=brief)


def tolerance(method):
    """In posterior standard deviations: Monte Carlo error, or where an optimiser stops."""
    return 0.5 if method in SAMPLERS else 0.05


def assert_same_belief(belief, expected, within):
    """Compare two (mean, variance) pairs, in standard deviations of the second."""
    spread = np.sqrt(expected[1])
    np.testing.assert_allclose((belief[0] - expected[0]) / spread, 0, atol=within)
    np.testing.assert_allclose(np.sqrt(belief[1]) / spread, 1, atol=within)


def assert_sound(result, X=NEW):
    mean, variance = result.predict_f(X)
    assert all(np.isfinite(value).all() for value in [mean, variance, *result.params.values()])
    assert (variance >= 0).all()
