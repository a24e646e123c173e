"""`support=(low, high)`, against SciPy's densities."""

import json

import numpy as np
import pytest
from scipy import special, stats

import likelihood_zoo as zoo
from autoconj import Likelihood, check_likelihood
from autoconj.likelihood import totals

declare = Likelihood.from_log_density
F = np.array([-1.2, 0.0, 0.4, 3.0, -7.0])
U = np.array([1e-6, 0.3, 0.5, 0.999, 0.02])
A, B = "k*sigmoid(f)", "k*sigmoid(-f)"

# name: (likelihood, y, log density)
CASES = {
    "logit-normal": (
        lambda: Likelihood("exp(-r/2)", "log(y/(1 - y)) - f", support=(0, 1)),
        U,
        stats.johnsonsb(-F, 1).logpdf,
    ),
    "percentages with a constant left out": (
        lambda: declare(
            f"({A} - 1)*log(y/100) + ({B} - 1)*log(1 - y/100) - loggamma({A}) - loggamma({B})",
            params={"k": 0.8},
            support=(0, 100),
        ),
        100 * U,
        stats.beta(0.8 * special.expit(F), 0.8 * special.expit(-F), scale=100).logpdf,
    ),
    "truncated normal": (
        lambda: declare("-(y - f)**2/2 - log(Phi(4 - f) - Phi(-1 - f))", support=(-1, 4)),
        5 * U - 1,
        stats.truncnorm(-1 - F, 4 - F, F).logpdf,
    ),
    "pareto": (
        lambda: declare("f + exp(f)*log(2) - (exp(f) + 1)*log(y)", support=(2, np.inf)),
        2 / U,
        stats.pareto(np.exp(F), scale=2).logpdf,
    ),
    "below a limit": (
        lambda: Likelihood("exp(-r/2)", "log(3 - y) - f", support=(None, 3)),
        3 - U,
        lambda y: stats.lognorm(1, scale=np.exp(F)).logpdf(3 - y),
    ),
    "far from 0": (
        lambda: declare("f + (exp(f) - 1)*log(y - 1000)", support=(1000, 1001)),
        1000 + U,
        stats.powerlaw(np.exp(F), 1000).logpdf,
    ),
    "angles": (
        lambda: declare("k*cos(y - f)", params={"k": 2.0}, support=(-np.pi, np.pi)),
        6 * U - 3,
        stats.vonmises(2, F).logpdf,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_density_matches_scipy(name):
    make, y, reference = CASES[name]
    likelihood = make()
    assert (likelihood.support, likelihood.is_pseudo) == ("bounded", False)
    np.testing.assert_allclose(likelihood.host_log_density({"y": y}, F), reference(y), atol=2e-5)
    stored = json.loads(json.dumps(likelihood.declaration(), allow_nan=False))
    assert Likelihood.from_declaration(stored, likelihood.params).source == likelihood.source


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_conforms(name):
    report = check_likelihood(CASES[name][0]())
    assert report, report


@pytest.mark.parametrize(("a", "b"), [(0.02, 0.01), (3.0, 0.2), (2000.0, 30.0)])
def test_the_total_counts_mass_where_y_rounds_to_an_end(a, b):
    def kernel(y):
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)

    with np.errstate(all="ignore"):
        found = totals.log_total(kernel, "bounded", None, np.array(0.5), ends=(0.0, 1.0))
    assert found == pytest.approx(special.betaln(a, b), abs=2e-5)


def test_noise_that_the_ends_cut_off_is_a_pseudo_likelihood():
    with pytest.warns(UserWarning, match="pseudo-likelihood"):
        likelihood = Likelihood("exp(-r/2)", "y - f", support=(0, 1))
    expected = stats.truncnorm(-F, 1 - F, F).logpdf(U)
    np.testing.assert_allclose(likelihood.log_prob(U, F), expected, atol=1e-6)


def test_y_must_be_strictly_inside():
    assert zoo.beta().support_ends == (0, 1)
    with pytest.raises(ValueError, match="strictly between 0 and 1, but entry 1 is 1"):
        zoo.beta().log_prob([0.5, 1.0], 0.0)


def test_a_point_mass_at_an_end_is_refused():
    with pytest.raises(ValueError, match="point mass at y = 1"):
        declare("Piecewise((-2, y >= 1), (f + (exp(f) - 1)*log(y), True))", support=(0, 1))


def test_the_half_line_keeps_its_name():
    assert Likelihood("exp(-r/2)", "log(y) - f", support=(0, np.inf)).support == "positive"


@pytest.mark.parametrize("support", [(1, 0), (0, 0), (0, np.nan), (0,), ("0", "1"), "bounded"])
def test_bad_ends_are_refused(support):
    with pytest.raises(ValueError, match=r"\(low, high\)"):
        Likelihood("exp(-r/2)", "y - f", support=support)
