"""The general route, against closed forms and the Laplace-transform identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polyagamma import polyagamma_cdf
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj.likelihood.tilted.inversion import SAMPLING, Inversion
from autoconj.likelihood.tilted.quantiles import continuous_quantile
from autoconj.likelihood.tilted.sampling import by_inversion
from autoconj.likelihood.tilted.transform import Transform
from tests.compiler.exact import with_phi
from tests.compiler.monotone_cases import MONOTONE
from tests.likelihood.tilted.laws import assert_draws_follow

TILTS = np.geomspace(1e-6, 1e3, 10)
LEVELS = np.array([1e-6, 1e-3, 0.05, 0.3, 0.5, 0.8, 0.99, 1 - 1e-6])[:, None]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def student(nu):
    law = stats.gamma((nu + 1) / 2, scale=1 / (nu + TILTS**2))
    return zoo.student_t(nu=nu, sigma=1.0).tilted(TILTS, method="inversion"), law


@pytest.mark.parametrize("nu", [0.5, 4.0, 100.0, 1e4])
def test_gamma_cdf_density_and_quantiles(nu):
    tilted, law = student(nu)
    x = law.ppf(LEVELS)
    np.testing.assert_allclose(tilted.cdf(x), law.cdf(x), rtol=0, atol=1e-8)
    np.testing.assert_allclose(tilted.pdf(x[1:-1]), law.pdf(x[1:-1]), rtol=1e-5)
    np.testing.assert_allclose(law.cdf(tilted.ppf(LEVELS)), law.cdf(x), rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 4.0, 100.0, 1e4])
def test_draws_follow_a_parameter_and_match_the_gamma_law(nu):
    tilted, law = student(nu)
    assert stats.kstest(law.cdf(tilted.sample(5000)).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_the_quantiles_behind_the_draws_are_within_3e_5(float64):
    u = np.linspace(0, 1, 402)[1:-1, None] + 0 * TILTS
    r = np.broadcast_to(TILTS**2, u.shape).ravel()

    @jax.jit
    def quantiles(likelihood):
        transform = Transform(likelihood, {"y": jnp.ones(u.size)}, jnp.asarray(r))
        return continuous_quantile(Inversion(transform, SAMPLING), jnp.ravel(u), r > 0).reshape(
            u.shape
        )

    laws = [(zoo.student_t(nu=nu, sigma=1.0), student(nu)[1]) for nu in (0.5, 4.0, 100.0, 1e4)]
    for likelihood, law in [
        *laws,
        (with_phi("exp(-sqrt(r))"), stats.invgauss(1 / TILTS, scale=0.5)),
    ]:
        np.testing.assert_allclose(law.cdf(quantiles(likelihood)), u, rtol=0, atol=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "c", "law_at"),
    [
        ("exp(-sqrt(r))", [1e9, 2e10, 1e13, 1e16], lambda c: stats.invgauss(1 / c, scale=0.5)),
        ("(1 + r/4)**(-5/2)", [1e20, 1e37, 1e48], lambda c: stats.gamma(2.5, scale=1 / c**2)),
    ],
)
def test_the_law_at_the_tilt_of_a_gross_outlier(phi, c, law_at):
    law = law_at(np.array(c))
    tilted = with_phi(phi).tilted(c, method="inversion")
    x = tilted.ppf(LEVELS[1:-1])
    np.testing.assert_allclose(law.cdf(x) - LEVELS[1:-1], 0, rtol=0, atol=1e-5)
    np.testing.assert_allclose(tilted.cdf(x), law.cdf(x), rtol=0, atol=1e-5)
    np.testing.assert_allclose(tilted.pdf(x), law.pdf(x), rtol=1e-3)
    assert stats.kstest(law.cdf(tilted.sample(1000)).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_inverse_gaussian_law():
    tilted = with_phi("exp(-sqrt(r))").tilted(TILTS, method="inversion")
    law = stats.invgauss(1 / TILTS, scale=0.5)
    x = np.concatenate([law.rvs((20, 10), random_state=0), 10 * law.mean()[None]])
    np.testing.assert_allclose(tilted.cdf(x), law.cdf(x), rtol=0, atol=1e-8)
    assert stats.kstest(law.cdf(tilted.sample(5000)).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_heavy_tail_at_zero_tilt():
    law = stats.levy(scale=0.5)
    tilted = with_phi("exp(-sqrt(r))").tilted(0.0, method="inversion")
    np.testing.assert_allclose(tilted.cdf(law.ppf(LEVELS)), LEVELS, rtol=0, atol=1e-8)
    assert stats.kstest(tilted.sample(20_000), law.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_polya_gamma_law():
    tilted = with_phi("sech(sqrt(r))").tilted(TILTS, method="inversion")
    draws = tilted.sample(2000)
    levels = polyagamma_cdf(draws[:, :8] / 2, 1.0, 2 * TILTS[:8])
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(tilted.cdf(draws[:20])[:, :8], levels[:20], rtol=0, atol=1e-7)
    # From c = 100 on, the law is an inverse Gaussian to within exp(−200).
    limit = stats.invgauss(1 / TILTS[8:], scale=0.5).cdf(draws[:20, 8:])
    np.testing.assert_allclose(tilted.cdf(draws[:20])[:, 8:], limit, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.0, 1e-6, 1.0, 1e3])
def test_density_with_a_jump(c):
    x = np.array([1e-7, 1e-3, 0.5, 0.999, 1 - 1e-9, 1.0, 1.001, 3.9, 50.0, 1e9])
    exact = np.minimum(x, 1) * special.exprel(-(c**2) * np.minimum(x, 1)) / special.exprel(-(c**2))
    np.testing.assert_allclose(with_phi("(1 - exp(-r))/r").tilted(c).cdf(x), exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.0, 1.0, 1e3])
def test_shifted_law_with_an_infinite_edge(c):
    # The density is exp(−c²ω)/(πω√(ω − 1)) above 1; ω = 1 + t² takes the edge away.
    gaps = np.geomspace(1e-8, 1e3, 12) / (1 + c**2)
    nodes, weights = np.polynomial.legendre.leggauss(2000)
    t = np.sqrt((1 + gaps) - 1) * (1 + nodes[:, None]) / 2
    exact = t[-1] * 2 / (1 + nodes[-1]) * (weights @ (np.exp(-(c**2) * t**2) / (1 + t**2)))
    found = with_phi("erfc(sqrt(r))").tilted(c).cdf(1 + gaps)
    np.testing.assert_allclose(found, exact / np.pi / special.erfcx(c), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_atom_mixed_with_a_density():
    tilted = with_phi("0.5*exp(-r/2) + 0.5/(1 + r)").tilted(1.0)
    atom = np.exp(-0.5) / (np.exp(-0.5) + 0.5)
    x = np.array([0.0, 0.1, 0.5 - 1e-9, 0.5, 0.6, 5.0])
    exact = (1 - atom) * -np.expm1(-2 * x) + atom * (x >= 0.5)
    np.testing.assert_allclose(tilted.cdf(x), exact, atol=1e-8)
    np.testing.assert_allclose(tilted.ppf([exact[1], 0.5, exact[4]]), [0.1, 0.5, 0.6], rtol=1e-7)
    assert np.mean(tilted.sample(20_000) == 0.5) == pytest.approx(atom, abs=0.015)


@pytest.mark.parametrize(
    "phi",
    [
        "(1 - exp(-r))/r",
        *slow(
            *(phi for phi in MONOTONE if phi != "(1 - exp(-r))/r"),
            "exp(-r)/(1 + r)",
            "exp(-r**0.99)",
            "exp(-r - r/(1 + r))",
            "exp(-sqrt(r))*(1 - exp(-r))/r",
            "0.5*(1 + r/10000)**(-10000) + 0.5/(1 + r)",
        ),
    ],
)
def test_draws_have_the_right_laplace_transform(phi):
    assert_draws_follow(phi, [0, 1e-3, 1, 10, 1e3, 1e7], "inversion")


@pytest.mark.slow
def test_a_lattice_of_atoms_is_blurred_with_a_warning():
    phi = "exp(-r/4 + exp(-r) - 1)"
    with pytest.warns(autoconj.ConvergenceWarning, match="draws are not exact"):
        assert_draws_follow(phi, [0, 1], "auto", count=5000)
        far_out = with_phi(phi).tilted([10, 1e3, 1e7]).sample(300)
    np.testing.assert_allclose(far_out, 0.25, rtol=1e-4)
    with pytest.warns(autoconj.ConvergenceWarning, match="atoms or jumps"):
        found = with_phi(phi).tilted(0.0).cdf([0.75, 1.75, 2.75])
    np.testing.assert_allclose(found, stats.poisson(1).cdf([0, 1, 2]), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("route", [lambda likelihood: likelihood, by_inversion])
def test_phi_that_depends_on_y_with_extreme_and_missing_tilts(float64, route):
    likelihood = route(zoo.negative_binomial(shape=1.5))
    y, r = np.resize([0.0, 3.0, 40.0], 6000), np.ones(6000)
    r[:3] = 0, 1e14, np.nan
    sample = jax.jit(lambda own: own.sample_omega(jax.random.key(0), {"y": y}, r))
    draws = np.array(sample(likelihood)).reshape(-1, 3)
    assert (draws[0, :2] > 0).all() and np.isnan(draws[0, 2])
    law = likelihood.tilted(1.0, y=y[:3])
    assert np.abs((draws[1:].mean(0) - law.mean()) / np.sqrt(law.var() / 1999)).max() < 4.5
