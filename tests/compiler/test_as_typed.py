"""The model that runs is the formula as typed: its conditions, its labels and its first count."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Likelihood, Param
from autoconj.compiler import pipeline
from autoconj.compiler.syntax import reading
from autoconj.data.dataset import prepare
from tests.compiler.random_formulas import LAWS, check_random_declaration

from_log_density = Likelihood.from_log_density
G = np.array([-1.0, 0.0, 0.1, 2.0])
F = np.array([-800.0, -2.0, 0.3, 5.0])
# One for each law, then those with an overflow, a sum as a slope, nested erfs, and a square.
SEEDS = [*range(len(LAWS)), 15, 39, 100, 129, 143, 147]
TRUNCATED_POISSON = "y*f - exp(f) - loggamma(y + 1) - log(1 - exp(-exp(f)))"


def on_host(likelihood, y, f, **known):
    """The emitted code on NumPy, which saves compiling it."""
    return likelihood.host_log_density(likelihood.observations(y, known), np.asarray(f))


@pytest.mark.parametrize(
    "seed", [s if s < 1 else pytest.param(s, marks=pytest.mark.slow) for s in SEEDS]
)
def test_random_formulas_match_scipy(seed):
    check_random_declaration(seed)


@pytest.mark.parametrize(
    ("condition", "holds"),
    [("g > 0", G > 0), ("Ne(g, 0)", G != 0), ("Eq(g, 0)", G == 0), ("g == 0.1", G == 0.1)],
)
def test_a_condition_on_a_known_quantity_keeps_both_branches(condition, holds):
    h = f"(y - f)/Piecewise((s1, {condition}), (s0, True))"
    likelihood = Likelihood("exp(-r/2)", h, params={"s0": 1.0, "s1": 5.0}, known=["g"])
    expected = stats.norm(0, np.where(holds, 5, 1)).logpdf(0.5)
    np.testing.assert_allclose(on_host(likelihood, 0.5, 0.0, g=G), expected)


def test_a_condition_on_a_parameter_at_zero_and_one_inside_phi():
    a = Param(0.0, bounds=(0, 1))
    on_bound = Likelihood("exp(-r/2)", "(y - f)/Piecewise((5, a > 0), (1, True))", params={"a": a})
    assert on_host(on_bound, 0.0, 0.0) == pytest.approx(stats.norm.logpdf(0))
    by_row = Likelihood("Piecewise((1/(1 + r), g > 0), (exp(-r/2), True))", "y - f", known=["g"])
    expected = np.where(G > 0, stats.cauchy.logpdf(2), stats.norm.logpdf(2))
    np.testing.assert_allclose(on_host(by_row, 2.0, 0.0, g=G), expected, 1e-7)


@pytest.mark.parametrize("kernel", ["-({z})**2/2", "-({z}) - exp(-({z}))"])
def test_a_branch_that_is_undefined_for_other_rows_leaves_gradients_finite(kernel, float64):
    z = "(y - f)/Piecewise((s*sqrt(g), g > 0), (1, True))"
    likelihood = from_log_density(kernel.format(z=z), params={"s": 2.0}, known=["g"])
    total = jax.jit(jax.grad(lambda lik: lik.log_density({"y": 1.0, "g": G}, 0.0).sum()))
    higher, lower = (on_host(likelihood.with_values({"s": s}), 1, 0.0, g=G) for s in (2.001, 1.999))
    slope = (higher - lower).sum() / 0.002
    assert total(likelihood).params["s"].value == pytest.approx(slope, rel=1e-4)


def test_the_self_check_sees_a_deleted_branch(monkeypatch):
    def positive(name, domain, can_be_zero):
        return reading.Symbol(name, positive=True)

    monkeypatch.setattr(reading, "_with_sign", positive)
    with pytest.raises(ValueError, match="failed its check.* g = 0"):
        Likelihood("exp(-r/2)", "(y - f)/Piecewise((7, g > 0), (1, True))", known=["g"])


def test_known_quantities_are_negative_only_where_the_formula_allows():
    offset = from_log_density(
        "y*(f + g) - exp(f + g) - loggamma(y + 1)", known={"g": -1}, support="count"
    )
    np.testing.assert_allclose(
        on_host(offset, 2, 0.3, g=G), stats.poisson.logpmf(2, np.exp(0.3 + G))
    )
    assert prepare(offset, G, np.ones(4)).obs["g"][0] == -1
    extra = from_log_density("-(y - f)**2/(2*(1 + v)) - log(1 + v)/2", known=["v"])
    assert on_host(extra, 1.0, 0.0, v=-0.75) == pytest.approx(stats.norm(0, 0.5).logpdf(1))
    with pytest.raises(ValueError, match="must not be below -1"):
        extra.log_prob(1.0, 0.0, known={"v": -2})
    for likelihood in (zoo.poisson(), zoo.binomial()):
        (name,) = likelihood.known
        with pytest.raises(ValueError, match="-1.0 at row 0, but must not be negative"):
            prepare(likelihood, G, np.zeros(4), {name: G})
        with pytest.raises(ValueError, match="must not be negative"):
            likelihood.check_known({name: G})
    with pytest.raises(ValueError, match="default of 'exposure'"):
        zoo.poisson(-1.0)


def test_known_quantities_that_no_formula_uses_are_not_tried(monkeypatch):
    compiled, find_form = [], pipeline.find_form
    monkeypatch.setattr(pipeline, "find_form", lambda x: compiled.append(x) or find_form(x))
    likelihood = Likelihood("exp(-r/2)", "y - f", known=[f"k{i}" for i in range(190)])
    assert likelihood.lowest_known == {} and len(compiled) == 1


def test_a_value_at_which_the_formula_is_undefined_is_refused():
    measured = Likelihood("exp(-r/2)", "(y - f)/error", known=["error"])
    with pytest.raises(ValueError, match=r"undefined at row 1 \(y = 1, error = 0\)"):
        measured.log_prob(1.0, 0.0, known={"error": G})
    with pytest.raises(ValueError, match=r"undefined at row 1 \(error = 0\)"):
        measured.check_known({"error": G})
    with pytest.raises(ValueError, match="no density to row 1"):
        prepare(measured, G, G, {"error": G})


@pytest.mark.parametrize(
    ("formula", "log_cdf"),
    [
        ("y*f - log(1 + exp(f))", special.log_expit),
        ("Piecewise((-softplus(f), Eq(y, 0)), (-softplus(-f), True))", special.log_expit),
        ("y*log(Phi(f)) + (1 - y)*log(1 - Phi(f))", special.log_ndtr),
    ],
)
def test_a_bernoulli_law_may_be_written_for_zero_and_one(formula, log_cdf):
    likelihood = from_log_density(formula, support="binary")
    assert not likelihood.is_pseudo
    assert likelihood.is_super_gaussian == (log_cdf is special.log_expit)
    np.testing.assert_allclose(
        on_host(likelihood, [[0], [1]], F), [log_cdf(-F), log_cdf(F)], atol=1e-12
    )


def test_declared_parts_may_be_written_for_zero_and_one():
    likelihood = Likelihood("sech(sqrt(r))", "f/2", "y - 1/2", support="binary")
    np.testing.assert_allclose(on_host(likelihood, 0, F), special.log_expit(-F), atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        TRUNCATED_POISSON,
        "y*f - log(factorial(y)) - log(expm1(exp(f))) + 3",
        f"Piecewise((-oo, y < 1), ({TRUNCATED_POISSON}, True))",
    ],
)
def test_a_count_law_may_start_at_one(formula):
    likelihood = from_log_density(formula, support="count")
    rate = np.exp(F[1:])
    expected = [-800 - np.log(2), *stats.poisson.logpmf(2, rate) - np.log(-np.expm1(-rate))]
    np.testing.assert_allclose(on_host(likelihood, 2, F), expected)
    assert np.all(on_host(likelihood, 0, F) == -np.inf) and not likelihood.is_pseudo


def test_a_geometric_law_from_one_has_an_augmentation():
    likelihood = from_log_density("(y - 1)*log(1 - sigmoid(f)) + log(sigmoid(f))", support="count")
    expected = stats.geom(special.expit(F[1:])).logpmf([[0], [3]])
    np.testing.assert_allclose(on_host(likelihood, [[0], [3]], F[1:]), expected)
    assert likelihood.is_super_gaussian


@pytest.mark.slow
def test_counts_from_one_are_fitted_and_predicted():
    x = np.linspace(0, 1, 150)
    rng, rate = np.random.default_rng(0), np.exp(x - 0.5)
    y = stats.poisson.ppf(rng.uniform(np.exp(-rate), 1), rate)
    model = autoconj.GP(from_log_density(TRUNCATED_POISSON, support="count"))
    fit = autoconj.cavi(model, x, y)
    assert fit.predict_f([0.5])[0] == pytest.approx(0, abs=0.3)
    assert fit.predict([0.5]) == pytest.approx(y.mean(), abs=0.1)
    assert fit.predict_interval([0.5])[0] == 1
    assert autoconj.check_likelihood(model.likelihood)
    with pytest.raises(ValueError, match="no density to row 0"):
        autoconj.cavi(model, x, 0 * y)
