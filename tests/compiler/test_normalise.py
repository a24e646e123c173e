"""C: derived, checked, refused; and pseudo-likelihoods."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from autoconj import Likelihood, Param
from autoconj.runtime import numerics

Y = np.array([0.2, 1.0, 3.5, 12.0])
F = np.array([-1.0, 0.4, 2.0, 0.0])
COUNTS = np.array([0.0, 1.0, 4.0, 30.0])


def assert_density(likelihood, y, expected, **known):
    np.testing.assert_allclose(
        likelihood.log_prob(y, F, known=known), expected, rtol=1e-8, atol=1e-7
    )


def test_phi_at_zero_moves_into_c():
    likelihood = Likelihood("(nu + r)**(-(nu + 1)/2)", "y - f", params={"nu": 3.0})
    assert_density(likelihood, Y, stats.t(3, F).logpdf(Y))
    assert "closed form" in likelihood.derivation.normaliser.how
    with numerics():
        assert likelihood.log_phi({"y": 1.0}, 0.0) == pytest.approx(0, abs=1e-14)
    given = Likelihood("3*exp(-r/2)", "y - f", C="1/(3*sqrt(2*pi))")
    assert_density(given, Y, stats.norm(F).logpdf(Y))


def test_quadrature_follows_the_parameters_and_has_their_gradient():
    likelihood = Likelihood("erfc(sqrt(r)/s)", "y - f", params={"s": 2.0})
    assert "quadrature" in likelihood.derivation.normaliser.how
    with numerics():
        log_c = jax.jit(jax.value_and_grad(lambda lik: lik.log_c({"y": 0.0})))
        for s in (1e-6, 2.0, 1e6):
            moved = likelihood.with_params({"s": likelihood.params["s"].replace(value=np.array(s))})
            value, gradient = log_c(moved)
            assert value == pytest.approx(np.log(np.sqrt(np.pi) / (2 * s)), abs=1e-10)
            assert gradient.params["s"].value == pytest.approx(-1 / s, rel=1e-9)


def test_a_limit_at_zero_and_a_heavy_tail():
    likelihood = Likelihood("log(1 + 2*r)/r", "y - f")
    expected = np.log(np.log1p(2 * (Y - F) ** 2) / (Y - F) ** 2 / (2 * np.pi * np.sqrt(2)))
    assert_density(likelihood, Y, expected)


def test_c_gains_the_factors_in_y_that_noise_needs():
    params = {"nu": 3.0, "s": 0.5}
    log_t = Likelihood(
        "(1 + r/nu)**(-(nu + 1)/2)", "(log(y) - f)/s", params=params, support="positive"
    )
    assert_density(log_t, Y, stats.t(3, F, 0.5).logpdf(np.log(Y)) - np.log(Y))
    np.testing.assert_allclose(log_t.latent_guess({"y": Y}), np.log(Y))
    tilted = Likelihood("exp(-sqrt(r))", "y - f", "k", params={"k": Param(0.6, bounds=(-1, 1))})
    assert_density(tilted, Y, stats.laplace_asymmetric(2, F, 1.25).logpdf(Y))
    assert not log_t.is_pseudo and not tilted.is_pseudo


def test_a_shifted_logistic_is_no_pseudo_likelihood():
    shifted = Likelihood("sech(sqrt(r))", "(f + b)/2", "y/2", params={"b": 0.5}, support="binary")
    labels = np.array([1, -1, -1, 1])
    assert not shifted.is_pseudo
    assert_density(shifted, labels, special.log_expit(labels * (F + 0.5)))


def test_a_known_noise_scale():
    likelihood = Likelihood("exp(-r/2)", "(y - f)/sqrt(e**2 + v)", params={"v": 2.0}, known=["e"])
    assert_density(likelihood, Y, stats.norm(F, np.sqrt(COUNTS**2 + 2)).logpdf(Y), e=COUNTS)
    assert likelihood.units == {"v": 2}


def test_a_total_that_depends_on_f_is_normalised_for_predictions():
    truncated = Likelihood("exp(-r/2)", "y - f", support="positive", pseudo=True)
    assert truncated.is_pseudo
    assert_density(truncated, Y, stats.truncnorm(-F, np.inf, F).logpdf(Y))
    rounded = Likelihood("exp(-sqrt(r))", "y - f", support="count", pseudo=True)
    totals = np.exp(-np.abs(np.arange(100)[:, None] - F)).sum(0)
    assert_density(rounded, COUNTS, -np.abs(COUNTS - F) - np.log(totals))


def test_phi_may_depend_on_y():
    likelihood = Likelihood("exp(-r*(2 + tanh(y)))", "y - f", pseudo=True)

    def kernel(y, f):
        return np.exp(-((y - f) ** 2) * (2 + np.tanh(y)))

    totals = [integrate.quad(kernel, -12, 12, (f,))[0] for f in F]
    assert_density(likelihood, Y, np.log(kernel(Y, F) / totals))
    assert likelihood.omega_mean(1.0, y=0.5) == pytest.approx(2 + np.tanh(0.5))
    with pytest.raises(ValueError, match="depends on y"):
        likelihood.omega_mean(1.0)


@pytest.mark.parametrize(
    ("log_density", "options", "y", "expected"),
    [
        ("-(y - f)**2/(2*s**2)", {"params": {"s": 0.3}}, Y, stats.norm(F, 0.3).logpdf(Y)),
        ("-(y - f)/s - exp(-(y - f)/s)", {"params": {"s": 3}}, Y, stats.gumbel_r(F, 3).logpdf(Y)),
        (
            "(k - 1)*log(y) - k*y*exp(-f) - k*f",
            {"params": {"k": 40.0}, "support": "positive"},
            Y,
            stats.gamma(40, scale=np.exp(F) / 40).logpdf(Y),
        ),
        (
            "log(exp(f)**y*exp(-exp(f))/factorial(y)) + 3",
            {"support": "count"},
            COUNTS,
            stats.poisson(np.exp(F)).logpmf(COUNTS),
        ),
        (
            "Piecewise((log(1 - exp(-exp(f))), y > 0), (-exp(f), True))",
            {"support": "binary"},
            np.array([1, 1, -1, 1]),
            np.where([1, 1, 0, 1], np.log(-special.expm1(-np.exp(F))), -np.exp(F)),
        ),
    ],
)
def test_a_log_density_may_lack_its_constant(log_density, options, y, expected):
    likelihood = Likelihood.from_log_density(log_density, **options)
    assert not likelihood.is_pseudo
    assert_density(likelihood, y, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"C": "0.4"},
        {"C": "1/sqrt(2*pi)", "h": "(y - f)/s", "params": {"s": 1.0}},
        {"C": "exp(y)/sqrt(2*pi)"},
        {"phi": "sech(sqrt(r))", "h": "f/2", "g": "y/2", "C": 1, "support": "binary"},
        {
            "phi": "sech(sqrt(r))**3",
            "h": "f/2",
            "g": "y - 3/2",
            "C": "1/(8*factorial(y))",
            "support": "count",
        },
    ],
)
def test_a_wrong_c_is_refused(options):
    with pytest.raises(ValueError, match="C is wrong"):
        Likelihood(**{"phi": "exp(-r/2)", "h": "y - f", **options})


@pytest.mark.parametrize(
    "options",
    [
        {"phi": "1/(1 + sqrt(r))"},
        {"phi": "tanh(sqrt(r))/sqrt(r)"},
        {"phi": "(1 + exp(-r))/2"},
        {"phi": "(1 + r)**(-a)", "params": {"a": 0.4}},
        {"phi": "1/(1 + r)", "g": 1},
        {"phi": "1/(1 + r)", "h": "log(1 + y) - f", "support": "positive"},
        {"phi": "exp(-r)", "h": "f"},
        {"phi": "exp(-r)", "h": "f", "g": "y", "support": "count"},
    ],
)
def test_a_density_with_no_finite_integral_is_refused(options):
    with pytest.raises(ValueError, match="no finite.* integral"):
        Likelihood(**{"h": "y - f", **options})


def test_a_density_must_exist_for_every_f():
    with pytest.raises(ValueError, match="every f|must be real"):
        Likelihood.from_log_density("y*log(f) - f - loggamma(y + 1)", support="count")


@pytest.mark.parametrize(
    ("formula", "support", "y", "expected"),
    [
        ("y*f - exp(f) - loggamma(y + 1)", "count", 3, stats.poisson.logpmf(3, np.exp(0.4))),
        ("-log(1 + exp(-y*f))", "binary", 1, stats.logistic.logcdf(0.4)),
        ("-f - y*exp(-f)", "positive", 2.5, stats.expon.logpdf(2.5, scale=np.exp(0.4))),
    ],
)
def test_a_forgotten_support_is_named_in_the_error(formula, support, y, expected):
    with pytest.raises(ValueError, match=f'taken to be real.*support=.*"{support}"'):
        Likelihood.from_log_density(formula)
    likelihood = Likelihood.from_log_density(formula, support=support)
    assert likelihood.log_prob(y, 0.4) == pytest.approx(expected)


def test_a_forgotten_support_is_named_in_the_warning():
    formula = "loggamma(y + k) - loggamma(k) - loggamma(y + 1) + y*f - (y + k)*log(1 + exp(f))"
    with pytest.warns(UserWarning, match='pseudo-likelihood.*pass support="count"'):
        Likelihood.from_log_density(formula, params={"k": 1.0})
