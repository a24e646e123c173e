"""The chances of a y beyond each row's, given f, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from autoconj.likelihood.observations import LOWER, UPPER
from autoconj.likelihood.predictive.tails import tail_probabilities
from tests.small_fits import from_zoo

pytestmark = pytest.mark.usefixtures("float64")
F = np.random.default_rng(0).normal(size=(3, 4))
Y = np.array([1.0, 2.0, 3.0, 20.0])
LAWS = {
    "cauchy": ({"sigma": 1e-3}, stats.cauchy(F, 1e-3)),
    "student_t": ({"nu": 3.0, "sigma": 0.5}, stats.t(3.0, F, 0.5)),
    "log_normal": ({"sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(F))),
    "weibull": ({"shape": 1.5}, stats.weibull_min(1.5, scale=np.exp(F))),
}


@pytest.mark.parametrize("name", LAWS)
def test_additive_noise_gives_both_tails_of_values_and_of_intervals(name):
    values, law = LAWS[name]
    likelihood = from_zoo(name, **values)
    found = tail_probabilities(likelihood, {"y": Y}, F[..., None])
    np.testing.assert_allclose(found, [law.cdf(Y), law.sf(Y)], atol=1e-6)
    lower, upper = np.array([-np.inf, 1.0, 3.0, 20.0]), np.array([1.0, 4.0, 3.0, np.inf])
    found = tail_probabilities(likelihood, {"y": Y, LOWER: lower, UPPER: upper}, F[..., None])
    np.testing.assert_allclose(found, [law.cdf(upper), law.sf(lower)], atol=1e-6)


@pytest.mark.slow
def test_a_count_is_in_both_of_its_tails():
    law = stats.poisson(np.exp(F))
    found = tail_probabilities(from_zoo("poisson"), {"y": Y}, F[..., None])
    np.testing.assert_allclose(found, [law.cdf(Y), law.sf(Y - 1)], atol=1e-6)


@pytest.mark.slow
def test_noise_that_depends_on_a_second_latent_is_not_shared():
    law = stats.norm(F, np.exp(F[::-1]))
    likelihood = from_zoo("heteroscedastic_gaussian")
    found = tail_probabilities(likelihood, {"y": Y}, np.stack([F, F[::-1]], axis=-1))
    np.testing.assert_allclose(found, [law.cdf(Y), law.sf(Y)], atol=1e-6)
