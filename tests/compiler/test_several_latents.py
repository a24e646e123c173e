"""Declarations with several latents, against SciPy's densities."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Likelihood, check_likelihood

declare = Likelihood.from_log_density
TWO = {"latents": ["f", "s"]}
F = np.array([-1.2, 0.0, 0.4, 3.0, -7.0, 0.3])
S = np.array([0.5, 0.0, -2.0, 4.0, 1.0, -0.6])
REAL = np.array([-9.0, 0.3, 0.0, 25.0, 2.9, 0.3])
COUNTS = np.array([0.0, 1.0, 7.0, 0.0, 0.0, 5.0])
BOTH = np.column_stack([F, S])


def zero_inflated(law, y):
    return np.log(special.expit(S) * (y == 0) + special.expit(-S) * law.pmf(y))


# name: (likelihood, y, log density, whether each latent is super-Gaussian given the other)
CASES = {
    "gaussian": (
        zoo.heteroscedastic_gaussian,
        REAL,
        stats.norm(F, np.exp(S)).logpdf,
        [True, False],
    ),
    "student_t": (
        zoo.heteroscedastic_student_t,
        REAL,
        stats.t(4, F, np.exp(S)).logpdf,
        [True, True],
    ),
    "zero_inflated": (
        zoo.zero_inflated_negative_binomial,
        COUNTS,
        lambda y: zero_inflated(stats.nbinom(5, 5 / (5 + np.exp(F))), y),
        [False, False],
    ),
}
SCALE, SOFTPLUS = np.exp(S), np.logaddexp(0, S)
TIMES = np.array([0.2, 0.3, 1.0, 21.0, 2e-3, 4.0])
SHARES = np.array([1e-6, 0.3, 0.5, 0.97, 0.01, 1 - 1e-6])
POISSON = "y*f - exp(f) - loggamma(y + 1)"
CHOOSE = "loggamma(y + exp(s)) - loggamma(exp(s)) - loggamma(y + 1)"
DISPERSED = [
    f"{CHOOSE} + exp(s)*log(exp(s)/(exp(s) + exp(f))) + y*log(exp(f)/(exp(s) + exp(f)))",
    f"{CHOOSE} + y*f + s*exp(s) - (y + exp(s))*log(exp(f) + exp(s))",
    f"{CHOOSE} + y*(f - s) - (y + exp(s))*log(1 + exp(f - s))",
]
A, B = "exp(s)*sigmoid(f)", "exp(s)*(1 - sigmoid(f))"
CASES |= {
    "softplus scale": (
        lambda: Likelihood("exp(-sqrt(r))", "(y - f)/softplus(s)", **TWO),
        REAL,
        stats.laplace(F, SOFTPLUS).logpdf,
        [True, False],
    ),
    "constants left out": (
        lambda: declare("-v/2 - (y - lambda)**2/(2*exp(v))", latents=["lambda", "v"]),
        REAL,
        stats.norm(F, np.sqrt(SCALE)).logpdf,
        [True, False],
    ),
    "scale first": (
        lambda: declare("-f - ((y - m)/exp(f))**2/2", latents=["f", "m"]),
        REAL,
        stats.norm(S, np.exp(F)).logpdf,
        [False, True],
    ),
    "varying nu": (
        lambda: Likelihood("(1 + r/exp(s))**(-(exp(s) + 1)/2)", "y - f", **TWO),
        REAL,
        stats.t(SCALE, F).logpdf,
        [True, False],
    ),
    "a series that depends on s": (
        lambda: declare(
            "(exp(s) + 1)*log(sech(y - f)) + loggamma(exp(s)/2 + 1) - loggamma((exp(s) + 1)/2)",
            **TWO,
        ),
        REAL,
        lambda y: -(SCALE + 1) * np.log(np.cosh(y - F)) - special.betaln((SCALE + 1) / 2, 0.5),
        [True, False],
    ),
    "a scale with a floor": (
        lambda: declare(
            "log((1 + Abs(y - f)/(1 + exp(s)))/(1 + exp(s))) - Abs(y - f)/(1 + exp(s))", **TWO
        ),
        REAL,
        lambda y: np.log((1 + (d := abs(y - F) / (1 + SCALE))) * np.exp(-d) / (4 + 4 * SCALE)),
        [True, False],
    ),
    "varying slope": (
        lambda: Likelihood("1/(1 + r)", "y - f - x*s", known={"x": -2.0}, **TWO),
        REAL,
        stats.cauchy(F - 2 * S).logpdf,
        [True, True],
    ),
    "varying dispersion": (
        lambda: declare(DISPERSED[0], support="count", **TWO),
        COUNTS,
        stats.nbinom(SCALE, special.expit(S - F)).logpmf,
        [True, False],
    ),
    "indicator": (
        lambda: declare(
            f"log(sigmoid(s)*Piecewise((1, Eq(y, 0)), (0, True)) + sigmoid(-s)*exp({POISSON}))",
            support="count",
            **TWO,
        ),
        COUNTS,
        lambda y: zero_inflated(stats.poisson(np.exp(F)), y),
        [False, False],
    ),
    "hurdle": (
        lambda: declare(
            f"Piecewise((s, y < 1), ({POISSON} - log(1 - exp(-exp(f))), True)) - softplus(s)",
            support="count",
            **TWO,
        ),
        COUNTS,
        lambda y: (
            np.where(
                y == 0, S, stats.poisson(np.exp(F)).logpmf(y) - stats.poisson(np.exp(F)).logsf(0)
            )
            - SOFTPLUS
        ),
        [False, True],
    ),
    "three classes": (
        lambda: declare(
            "Piecewise((0, y < 1), (f, y < 2), (s, True)) - log(1 + exp(f) + exp(s))",
            support="ordinal",
            levels=3,
            **TWO,
        ),
        COUNTS % 3,
        lambda y: np.choose(y.astype(int), special.log_softmax([0 * F, F, S], axis=0)),
        [True, True],
    ),
    "beta": (
        lambda: declare(
            f"({A} - 1)*log(y) + ({B} - 1)*log(1 - y) - log(beta({A}, {B}))", support=(0, 1), **TWO
        ),
        SHARES,
        stats.beta(SCALE * special.expit(F), SCALE * special.expit(-F)).logpdf,
        [False, False],
    ),
    "weibull": (
        lambda: declare(
            "s - f + (exp(s) - 1)*(log(y) - f) - (y/exp(f))**exp(s)", support="positive", **TWO
        ),
        TIMES,
        stats.weibull_min(SCALE, scale=np.exp(F)).logpdf,
        [False, False],
    ),
}
QUICK = ("gaussian", "student_t", "scale first", "hurdle")
EVERY_CASE = [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES]


@pytest.mark.parametrize("name", EVERY_CASE)
def test_the_density_and_each_conditional_match_scipy(name):
    make, y, reference, augmented = CASES[name]
    likelihood = make().on_host()
    assert not likelihood.is_pseudo
    np.testing.assert_allclose(likelihood.log_density({"y": y}, BOTH), reference(y), rtol=1e-9)
    assert [c.is_super_gaussian for c in likelihood.conditionals] == augmented
    for k in range(2):
        conditional, obs = likelihood.given_others(k, {"y": y}, BOTH)
        f = BOTH[:, k]
        np.testing.assert_allclose(conditional.log_density(obs, f), reference(y), rtol=1e-9)
        if augmented[k]:  # With no variance the bound is tight, also in the last row, where y = f.
            bound = conditional.augmented_bound(obs, f, 0.0)
            np.testing.assert_allclose(bound, reference(y), rtol=1e-9)


@pytest.mark.slow
def test_three_latents():
    phi = "(1 + r/(2 + exp(n)))**(-(3 + exp(n))/2)"
    likelihood = Likelihood(phi, "(y - f)*exp(-s)", latents=["f", "s", "n"])
    expected = stats.t(2 + np.exp(-F), F, SCALE).logpdf(REAL)
    np.testing.assert_allclose(likelihood.log_prob(REAL, np.column_stack([F, S, -F])), expected)
    assert [c.family for c in likelihood.conditionals] == ["gamma", "polya_gamma", None]
    assert check_likelihood(likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("formula", DISPERSED)
def test_a_huge_dispersion_shape_gives_the_poisson(formula, float64):
    likelihood, f = declare(formula, support="count", **TWO), np.column_stack([F, 40 + 20 * S**2])
    np.testing.assert_allclose(
        likelihood.log_prob(COUNTS, f), stats.poisson(np.exp(F)).logpmf(COUNTS)
    )
    slope = jax.jit(jax.grad(lambda f: likelihood.log_density({"y": COUNTS}, f).sum()))(f)
    np.testing.assert_allclose(slope, np.column_stack([COUNTS - np.exp(F), 0 * S]), atol=1e-9)


@pytest.mark.slow
def test_a_total_that_has_no_closed_form_may_depend_on_a_latent():
    likelihood = Likelihood("exp(-sqrt(exp(2*s) + r))", "y - f", **TWO)
    expected = stats.genhyperbolic(1, SCALE, 0, F, SCALE).logpdf(REAL)
    np.testing.assert_allclose(likelihood.log_prob(REAL, BOTH), expected, rtol=1e-6)
    conditional, obs = likelihood.on_host().given_others(1, {"y": REAL}, BOTH)
    np.testing.assert_allclose(conditional.log_density(obs, S), expected, rtol=1e-6)
    assert "only by quadrature" in conditional.reason


def test_a_total_that_depends_on_the_second_latent_alone_is_not_taken_for_a_density():
    with pytest.raises(ValueError, match="depends on f or s, so it is not a density"):
        declare("-((y - f)*exp(-s))**2/2", **TWO)
    likelihood = declare("-((y - f)*exp(-s))**2/2", pseudo=True, **TWO)
    assert likelihood.is_pseudo
    expected = stats.norm(F, SCALE).logpdf(REAL)
    normalised = likelihood.renormalised().on_host()
    np.testing.assert_allclose(normalised.log_density({"y": REAL}, BOTH), expected, rtol=1e-7)
    conditional, obs = normalised.given_others(1, {"y": REAL}, BOTH)
    np.testing.assert_allclose(conditional.log_density(obs, S), expected, rtol=1e-7)
    assert not normalised.has_augmentation
    with pytest.raises(ValueError, match="C is wrong.*changes with f or s"):
        Likelihood("exp(-r/2)", "(y - f)*exp(-s)", C="1/sqrt(2*pi)", **TWO)


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        ("(y - f)/s", TWO, "through a link"),
        ("y - f", TWO, "No formula depends on the latent s"),
        ("(y - f)*exp(-s)", {"latents": ["s", "f"]}, "linear in s"),
        ("y - f", {"latents": ["f", "f"]}, "'f' is taken"),
        ("y - f", {"latents": ["f", "y"]}, "'y' is taken"),
        ("(y - f)/s", {**TWO, "params": {"s": 1.0}}, "'s' is taken"),
        ("y - f", {"latents": []}, "from 1 to"),
        ("y - f", {"latents": {"f", "s"}}, "must be a list"),
    ],
)
def test_bad_declarations_are_refused(h, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Likelihood("exp(-r/2)", h, **options)


def test_one_latent_may_have_any_name():
    likelihood = Likelihood("1/(1 + r)", "(y - values)/f", params={"f": 2.0}, latents=["values"])
    assert (likelihood.latent_names, likelihood.family) == (("values",), "gamma")
    found = likelihood.host_log_density({"y": REAL}, F)
    np.testing.assert_allclose(found, stats.cauchy(F, 2).logpdf(REAL))


def test_a_scale_latent_lends_its_unit_to_no_shape():
    assert zoo.heteroscedastic_student_t().units == {"nu": 0}


def test_explain_says_which_latents_are_super_gaussian():
    text = zoo.heteroscedastic_gaussian().explain()
    assert "f given s is super-Gaussian" in text
    assert "s given f is not super-Gaussian" in text
    assert "Form, for f given s" in text


def test_pickles_and_stored_declarations_give_the_same_code():
    likelihood = zoo.heteroscedastic_student_t()
    assert pickle.loads(pickle.dumps(likelihood)).source == likelihood.source
    for each in (likelihood, *likelihood.conditionals):
        stored = json.loads(json.dumps(each.declaration()))
        assert Likelihood.from_declaration(stored, each.params).source == each.source


def test_an_emitted_module_has_the_conditionals():
    module = {}
    exec(autoconj.emit(autoconj.GP(zoo.heteroscedastic_student_t())), module)
    conditional, obs = module["model"]().likelihood.given_others(1, {"y": REAL}, BOTH)
    assert conditional.family == "polya_gamma"
    expected = stats.t(4, F, SCALE).logpdf(REAL)
    np.testing.assert_allclose(conditional.host_log_density(obs, S), expected)


def test_by_inversion_reaches_each_conditional():
    general = autoconj.by_inversion(zoo.heteroscedastic_student_t())
    assert [(c.family, c.is_super_gaussian) for c in general.conditionals] == [(None, True)] * 2
