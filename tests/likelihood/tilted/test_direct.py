"""The direct samplers, against SciPy's and the polyagamma package's distribution functions."""

import jax
import numpy as np
import pytest
from polyagamma import polyagamma_cdf
from scipy import stats

from autoconj.likelihood.tilted.gig import sample_gig
from autoconj.likelihood.tilted.polya_gamma import sample_any_shape
from autoconj.likelihood.tilted.rejection import stream_of, uniforms
from tests.likelihood.tilted.laws import assert_draws_follow, transform_scores

pytestmark = pytest.mark.usefixtures("float64")
COUNT = 100_000


def draw(sampler, *arguments):
    columns = (np.broadcast_to(np.asarray(x, float), COUNT) for x in arguments)
    return np.array(jax.jit(sampler)(stream_of(jax.random.key(3)), *columns))


def assert_has_cdf(draws, cdf):
    levels = np.array([0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
    errors = cdf(np.quantile(draws, levels)) - levels
    assert np.abs(errors / np.sqrt(levels * (1 - levels) / len(draws))).max() < 4.5


def test_neighbouring_keys_give_unrelated_uniform_numbers():
    first, second = (np.array(uniforms(stream_of(jax.random.key(i)), (COUNT,))) for i in (0, 1))
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    for other in (second, np.roll(first, 1)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4.5 / np.sqrt(COUNT)


@pytest.mark.parametrize(
    ("arguments", "law"),
    [
        *(((shape, 2, 0), stats.gamma(shape, scale=0.5)) for shape in (0.02, 0.75, 2.5, 1e9)),
        *(((-0.5, c**2, 0.25), stats.invgauss(1 / c, scale=0.5)) for c in (1e-6, 1, 1e7)),
        ((-2.5, 0, 3), stats.invgamma(2.5, scale=3)),
        *(((p, 2, 0.5), stats.geninvgauss(p, 2, scale=0.5)) for p in (-1.5, 0, 3.3)),
    ],
)
def test_generalised_inverse_gaussian_and_its_limits(arguments, law):
    assert_has_cdf(draw(sample_gig, *arguments), law.cdf)


@pytest.mark.parametrize("shape", [0.3, 1, 1.4, 1.5, 2.7, 12])
@pytest.mark.parametrize("z", [0, 0.7, 4])
def test_polya_gamma_has_the_right_cdf(shape, z):
    draws = draw(sample_any_shape, shape, z) / 4
    assert_has_cdf(draws, lambda x: polyagamma_cdf(x, shape, 2.0 * z))


@pytest.mark.parametrize(("shape", "z"), [(0.01, 0), (1, 1e7), (1e6, 0), (1e6, 6), (1e6, 7.1)])
def test_polya_gamma_at_extreme_arguments(shape, z):
    draws = draw(sample_any_shape, shape, z) / 2
    assert np.abs(transform_scores(f"sech(sqrt(r))**{shape}", z, draws)).max() < 4.5


def test_each_row_has_its_own_shape():
    draws = draw(sample_any_shape, np.resize([0, 1, 7.5, np.nan], COUNT), 1).reshape(-1, 4)
    assert (draws[:, 0] == 0).all() and np.isnan(draws[:, 3]).all()
    assert_has_cdf(draws[:, 1] / 4, lambda x: polyagamma_cdf(x, 1.0, 2.0))
    assert_has_cdf(draws[:, 2] / 4, lambda x: polyagamma_cdf(x, 7.5, 2.0))


@pytest.mark.parametrize(
    "phi",
    [
        "(1 + r/4)**(-5/2)",
        "(1 + sqrt(5*r) + 5*r/3)*exp(-sqrt(5*r))",
        "exp(1 - sqrt(1 + r))",
        "sech(sqrt(r))",
        "sech(3*sqrt(2 + r))**2.7",
        "0.9*exp(-r/2) + 0.1*exp(-r/50)",
    ],
)
def test_a_recognised_phi_gets_its_own_law(phi):
    assert_draws_follow(phi, [0, 0.5, 3, 1e7], "auto")
