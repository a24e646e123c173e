"""The zoo's densities against SciPy's, and its −phi′/phi against mpmath."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

import likelihood_zoo as zoo
from autoconj import Param, Softmax
from autoconj.runtime import numerics
from tests.compiler.exact import assert_mean_is_exact_and_gradients_finite

F = np.array([-7.0, -1.2, 0.0, 0.4, 3.0, 11.0])
REAL = np.array([-9.0, 0.3, 0.0, 25.0, 2.9, -4.0])
LABELS = np.array([1.0, -1.0, 1.0, 1.0, -1.0, -1.0])
COUNTS = np.array([0.0, 1.0, 7.0, 3.0, 0.0, 5.0])
TIMES = np.array([1e-4, 0.3, 1.0, 25.0, 2.9, 4e5])
SHARES = np.array([1e-9, 0.3, 0.5, 0.01, 0.9, 1 - 1e-9])
SEVERAL_LATENTS = (
    "heteroscedastic_gaussian",
    "heteroscedastic_student_t",
    "zero_inflated_negative_binomial",
)
CUTS = np.array([-np.inf, -1.0, 0.5, 0.75, np.inf])


def matern(shape, scale):
    """Matérn noise is the variance-gamma law, a Bessel function."""
    z = np.abs(REAL - F) / scale + 1e-30
    constant = 2**shape * np.sqrt(np.pi) * special.gamma(shape + 0.5) * scale
    return np.log(z**shape * special.kv(shape, z) / constant)


def hinge():
    own, other = (-2 * np.maximum(0, 1 - y * F) for y in (LABELS, -LABELS))
    return own - np.logaddexp(own, other)


# name: (arguments, y, log density, phi)
ENTRIES = {
    "gaussian": ((0.7,), REAL, stats.norm(F, 0.7).logpdf, "exp(-r/2)"),
    "student_t": ((3, 0.7), REAL, stats.t(3, F, 0.7).logpdf, "(1 + r/3)**-2"),
    "cauchy": ((0.7,), REAL, stats.cauchy(F, 0.7).logpdf, "1/(1 + r)"),
    "laplace": ((0.7,), REAL, stats.laplace(F, 0.7).logpdf, "exp(-sqrt(r))"),
    "matern32": (
        (0.7,),
        REAL,
        lambda _: matern(1.5, 0.7 / np.sqrt(3)),
        "(1 + sqrt(3*r))*exp(-sqrt(3*r))",
    ),
    "matern52": (
        (0.7,),
        REAL,
        lambda _: matern(2.5, 0.7 / np.sqrt(5)),
        "(1 + sqrt(5*r) + 5*r/3)*exp(-sqrt(5*r))",
    ),
    "exponential_power": ((1.3, 0.7), REAL, stats.gennorm(1.3, F, 0.7).logpdf, "exp(-r**0.65)"),
    "hyperbolic": (
        (2, 0.7),
        REAL,
        stats.genhyperbolic(1, 4, 0, F, 1.4).logpdf,
        "exp(4 - 2*sqrt(4 + r))",
    ),
    "logistic_noise": ((0.7,), REAL, stats.logistic(F, 0.7).logpdf, "sech(sqrt(r))**2"),
    "hyperbolic_secant": ((0.7,), REAL, stats.hypsecant(F, 0.7).logpdf, "sech(sqrt(r))"),
    "contaminated_normal": (
        (0.2, 4, 0.7),
        REAL,
        lambda y: np.log(0.8 * stats.norm(F, 0.7).pdf(y) + 0.2 * stats.norm(F, 2.8).pdf(y)),
        "0.8*exp(-r/2) + 0.05*exp(-r/32)",
    ),
    "quantile": (
        (0.2, 0.7),
        REAL,
        stats.laplace_asymmetric(0.5, F, 0.7 / 0.4).logpdf,
        "exp(-sqrt(r))",
    ),
    "logistic": ((), LABELS, lambda y: special.log_expit(y * F), "sech(sqrt(r))"),
    "bayesian_svm": ((), LABELS, lambda _: hinge(), "exp(-sqrt(r))"),
    "binomial": ((7,), COUNTS, stats.binom(7, special.expit(F)).logpmf, "sech(sqrt(r))**7"),
    "negative_binomial": (
        (2.5,),
        COUNTS,
        stats.nbinom(2.5, 2.5 / (2.5 + np.exp(F))).logpmf,
        "sech(sqrt(r))**(y + 2.5)",
    ),
    "log_normal": ((0.7,), TIMES, stats.lognorm(0.7, scale=np.exp(F)).logpdf, "exp(-r/2)"),
    "log_logistic": ((1.7,), TIMES, stats.fisk(1.7, scale=np.exp(F)).logpdf, "sech(sqrt(r))**2"),
    "weibull": ((1.7,), TIMES, stats.weibull_min(1.7, scale=np.exp(F)).logpdf, None),
    "gamma": ((1.7,), TIMES, stats.gamma(1.7, scale=np.exp(F) / 1.7).logpdf, None),
    "beta": ((3.0,), SHARES, stats.beta(3 * special.expit(F), 3 * special.expit(-F)).logpdf, None),
    "probit": ((), LABELS, lambda y: stats.norm.logcdf(y * F), None),
    "poisson": ((2.0,), COUNTS, stats.poisson(2 * np.exp(F)).logpmf, None),
    "stochastic_volatility": ((), REAL, stats.norm(0, np.exp(F)).logpdf, None),
    "ordinal_probit": (
        (4, CUTS[1:-1], 3.0),
        COUNTS % 4,
        lambda y: np.log(
            stats.norm(F, 3).cdf(CUTS[y.astype(int) + 1])
            - stats.norm(F, 3).cdf(CUTS[y.astype(int)])
        ),
        None,
    ),
}


def test_every_entry_is_listed():
    assert set(zoo.__all__) == {*ENTRIES, *SEVERAL_LATENTS, "softmax"}
    assert isinstance(zoo.softmax(), Softmax)


@pytest.mark.parametrize("name", ENTRIES)
def test_density_matches_scipy(name):
    arguments, y, reference, phi = ENTRIES[name]
    likelihood = getattr(zoo, name)(*arguments)
    np.testing.assert_allclose(likelihood.log_prob(y, F), reference(y), rtol=1e-10, atol=1e-12)
    assert likelihood.is_super_gaussian == (phi is not None)
    assert likelihood.is_pseudo == (name == "bayesian_svm")
    sharp = ("laplace", "exponential_power", "quantile", "bayesian_svm")
    assert likelihood.has_kink == (name in sharp)


@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if entry[3]])
def test_omega_mean_matches_mpmath(name):
    arguments, _, _, phi = ENTRIES[name]
    likelihood = getattr(zoo, name)(*arguments)
    assert likelihood.certificate.status == "proved"
    assert_mean_is_exact_and_gradients_finite(likelihood, phi)


@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if entry[3]])
def test_the_bound_on_the_host_matches_automatic_differentiation(name, float64):
    arguments, y, *_ = ENTRIES[name]
    likelihood, obs = getattr(zoo, name)(*arguments), {"y": y}
    mean, variance = F * [1e3, 1, 1, 1, 1, 1], np.array([1.0, 1e-9, 1e-30, 1e20, 0.3, 40.0])

    @jax.jit
    def differentiated(*marginals):
        value, back = jax.vjp(partial(likelihood.augmented_bound, obs), *marginals)
        return value, *back(np.ones(len(y)))

    with np.errstate(all="ignore"):
        bound = likelihood.on_host().augmented_bound(obs, mean, variance)
        precision, shift = likelihood.on_host().augmented_sites(obs, mean, variance)
    assert type(bound) is type(precision) is np.ndarray
    found = bound, shift - precision * mean, -precision / 2
    np.testing.assert_allclose(found, differentiated(mean, variance), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("nu", [0.5, 1, 2, 1e3, 1e6, 1e9])
def test_student_t_over_the_range_of_nu(nu):
    expected = stats.t(nu, F, 0.7).logpdf(REAL)
    np.testing.assert_allclose(zoo.student_t(nu, 0.7).log_prob(REAL, F), expected, rtol=1e-11)


def test_normal_tails_keep_their_digits():
    f = np.array([-1e4, -45.0, -19.9, 0.0, 9.0, 30.0])
    np.testing.assert_allclose(zoo.probit().log_prob(LABELS**2, f), special.log_ndtr(f), rtol=1e-12)
    ordinal, far = zoo.ordinal_probit(4, CUTS[1:-1], 3.0), np.array([-3e3, -300, -90, 90, 300, 3e3])
    near, other = (special.log_ndtr(-np.sort(abs(CUTS[1:3, None] - far), 0)[k] / 3) for k in (0, 1))
    expected = near + np.log(-np.expm1(other - near))
    np.testing.assert_allclose(ordinal.log_prob(LABELS**2, far), expected, rtol=1e-12)
    with numerics():
        total = jax.jit(
            jax.grad(lambda *a: a[0].log_density({"y": COUNTS % 4}, a[1]).sum(), (0, 1))
        )
        assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(total(ordinal, far)))


def test_curvature_is_right_where_h_vanishes():
    with numerics():
        for likelihood, expected in [(zoo.logistic(), -0.25), (zoo.matern32(1.0), -3.0)]:
            y = 1.0 if likelihood.support == "binary" else 0.0
            curvature = jax.jit(jax.hessian(lambda f, lik, y: lik.log_density({"y": y}, f)))
            assert curvature(0.0, likelihood, y) == pytest.approx(expected, rel=1e-12)


def test_known_quantities_come_by_row():
    trials = COUNTS + np.array([0, 1, 2, 0, 40, 1000])
    np.testing.assert_allclose(
        zoo.binomial().log_prob(COUNTS, F, known={"trials": trials}),
        stats.binom(trials, special.expit(F)).logpmf(COUNTS),
        rtol=1e-10,
        atol=1e-12,
    )
    mean = (1 + trials) * np.exp(F)
    np.testing.assert_allclose(
        zoo.negative_binomial(2.5).log_prob(COUNTS, F, known={"exposure": 1 + trials}),
        stats.nbinom(2.5, 2.5 / (2.5 + mean)).logpmf(COUNTS),
        rtol=1e-10,
    )
    assert zoo.binomial(3).log_prob(4, 0.0) == -np.inf
    with pytest.raises(ValueError, match="needs 'trials'"):
        zoo.binomial().log_prob(COUNTS, F)


def test_unset_scales_wait_for_data_and_count_as_one():
    likelihood = zoo.student_t()
    assert likelihood.params["sigma"].value is None
    assert likelihood.units == {"nu": 0, "sigma": 1}
    np.testing.assert_allclose(likelihood.log_prob(REAL, F), stats.t(4, F).logpdf(REAL))


def test_arguments_keep_to_their_ranges():
    assert zoo.exponential_power(Param(1.0, fixed=True)).params["shape"].fixed
    assert zoo.exponential_power().params["shape"].bounds == (0.25, 2)
    assert zoo.quantile(0.9).params["tau"].fixed
    for declare in (
        lambda: zoo.exponential_power(3.0),
        lambda: zoo.quantile(1.5),
        lambda: zoo.quantile(1.0),
        lambda: zoo.gaussian(-1.0),
        lambda: zoo.ordinal_probit(),
        lambda: zoo.ordinal_probit(cutpoints=[1, 0]),
        lambda: zoo.ordinal_probit(5, [0, 1]),
    ):
        with pytest.raises(ValueError):
            declare()
