"""A formula that is no density is refused with a remedy, or taken with a warning."""

import ast
import re

import jax
import numpy as np
import pytest
from scipy import special, stats

import autoconj
from autoconj import Likelihood, NotCompletelyMonotone, Param
from autoconj.data.dataset import prepare
from autoconj.gp.model import model_to_fit

from_log_density = Likelihood.from_log_density
NORMAL = "-(y - f)**2/2 - log(2*pi)/2"
TWEEDIE = "(y*exp((1 - p)*f)/(1 - p) - exp((2 - p)*f)/(2 - p))/phi"


@pytest.mark.parametrize(
    ("formula", "support"),
    [
        ("d*f - y*exp(f)", "positive"),
        ("(1 - d)*f - y**2*exp(f)", "positive"),
        (f"d*({NORMAL}) + (1 - d)*log(1 - Phi(y - f))", "real"),
        (f"Piecewise((log(Phi(y - f)), d < 0), ({NORMAL}, True))", "real"),
        ("d*log(sigmoid(f)) + y*log(sigmoid(-f))", "count"),
        (f"Piecewise((log(Phi(-f)), Eq(y, 0)), ({NORMAL}, True))", "real"),
        (f"Piecewise((log(Phi(f - d)), y >= d), ({NORMAL}, True))", "real"),
        ("Piecewise((log(0.7) + f - y*exp(f), y > 0), (log(0.3), True))", "positive"),
    ],
)
def test_censored_rows_and_point_masses_are_refused(formula, support):
    with pytest.raises(ValueError, match=r"describes censored data.*Censored\(lower, upper\)"):
        from_log_density(formula, known=["d"], support=support)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y*f - nu*loggamma(y + 1)", {"params": {"nu": 1.5}, "support": "count"}),
        ("2*y*log(Phi(f)) + (1 - y)*log(Phi(-f))", {"support": "binary"}),
        ("y*asinh(f)", {"support": "binary"}),
        ("log(log(1 + 1/(y - f)**2))", {}),
    ],
)
def test_a_likelihood_that_is_unbounded_in_f_is_refused(formula, options):
    with pytest.raises(ValueError, match="unbounded in f"):
        from_log_density(formula, **options)


def test_a_row_that_is_unbounded_in_f_is_refused():
    weighted = from_log_density("w*log(Phi(y*f))", known=["w"], support="binary", pseudo=True)
    with pytest.raises(ValueError, match="unbounded in f at row 2"):
        prepare(weighted, [0.0, 1.0, 2.0], [1, 0, 1], {"w": [0.0, 2.0, -1.0]})


@pytest.mark.parametrize(
    "declare",
    [
        lambda: from_log_density("-2*Max(0, 1 - y*f)", support="binary"),
        lambda: from_log_density("w*(f - y*exp(f))", known=["w"], support="positive"),
        lambda: Likelihood("exp(-r/2)", "y - f - 50", support="positive"),
        # A negative binomial that lacks terms. It is a density at k = 1 alone.
        lambda: from_log_density(
            "y*f - (y + k)*log(k + exp(f))", params={"k": 1.0}, support="count"
        ),
    ],
)
def test_a_total_that_depends_on_f_gives_a_warning(declare):
    with pytest.warns(UserWarning, match="pseudo-likelihood"):
        assert declare().is_pseudo


def test_a_quasi_likelihood_is_normalised_only_if_its_parameters_are_learned():
    params = {"p": Param(1.5, fixed=True), "phi": 2.0}
    with pytest.warns(UserWarning, match="pseudo-likelihood"):
        model = autoconj.GP(from_log_density(TWEEDIE, params=params, support="positive"))
    assert model_to_fit(model, learn=False) is model
    learned, f = model_to_fit(model, learn=True).likelihood, np.array([-1.0, 2.0])
    expected = stats.expon(scale=np.exp(f / 2)).logpdf(0.7)
    np.testing.assert_allclose(learned.host_log_density({"y": 0.7}, f), expected, 1e-7)


@pytest.mark.slow
def test_the_normalised_form_is_right_over_narrow_and_wide_ranges_of_f(float64):
    """The total is interpolated over the first range, and cannot be over the second."""
    cut = Likelihood("exp(-r/2)", "(y - f)/s", params={"s": 0.7}, support="positive", pseudo=True)

    @jax.jit
    def with_slope(s, f):
        def at(s):
            return cut.renormalised().with_values({"s": s}).log_density({"y": 1.0}, f)

        return at(s), jax.grad(lambda s: at(s).sum())(s)

    for f in (np.linspace(-2, 4, 300), np.linspace(-2, 400, 300)):
        exact = [stats.truncnorm(-f / s, np.inf, f, s).logpdf(1) for s in (0.7, 0.7001, 0.6999)]
        logs, slope = with_slope(0.7, f)
        np.testing.assert_allclose(logs, exact[0], atol=1e-5)
        assert slope == pytest.approx((exact[1] - exact[2]).sum() / 0.0002, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cavi", "laplace", "ep", "svi", "mcmc"])
def test_parameters_are_learned_on_the_normalised_form(method, tmp_path):
    """As typed, the density is highest for an infinite s, whatever the data."""
    likelihood = Likelihood(
        "exp(-r/2)", "(y - f)/s", params={"s": 2.0}, support="ordinal", levels=6, pseudo=True
    )
    x, rng = np.linspace(0, 1, 60), np.random.default_rng(0)
    chances = special.softmax(-(((np.arange(6) - 1 - 3 * x[:, None]) / 0.8) ** 2) / 2, axis=1)
    y = [rng.choice(6, p=p) for p in chances]
    model = autoconj.GP(likelihood)
    if method == "mcmc":
        with pytest.warns(autoconj.ConvergenceWarning):
            fit = autoconj.mcmc(model, x, y, draws=30, warmup=60, chains=2)
        with pytest.raises(ValueError, match="parameters are learned.*fixed=True"):
            autoconj.gibbs(model, x, y)
    else:
        fit = getattr(autoconj, method)(model, x, y)
    assert np.mean(fit.params["likelihood.s"]) == pytest.approx(0.8, abs=0.3)
    fit.save(tmp_path / "fit")
    assert autoconj.load(tmp_path / "fit").model.likelihood.is_renormalised


def test_the_remedy_for_huber_as_phi_works():
    with pytest.raises(NotCompletelyMonotone) as refusal:
        Likelihood("exp(-Piecewise((r/2, r < 1), (sqrt(r) - 1/2, True)))", "y - f")
    formula = ast.literal_eval(re.search(r"from_log_density\(('.*')\)", str(refusal.value))[1])
    residuals = np.array([0.0, 0.5, 3.0])
    total = np.sqrt(2 * np.pi) * (2 * special.ndtr(1) - 1) + 2 * np.exp(-0.5)
    found = from_log_density(formula).host_log_density({"y": residuals}, 0.0)
    np.testing.assert_allclose(found, -special.huber(1, residuals) - np.log(total), 1e-5)


@pytest.mark.parametrize(
    ("refused", "advice", "repaired"),
    [
        (
            ("y*f - exp(f)", "count"),
            r"include every term in y, such as -loggamma\(y \+ 1\)",
            ("y*f - exp(f) - loggamma(y + 1)", "count"),
        ),
        (
            ("Piecewise((f - y*exp(f), y > 0), (-oo, True))", "real"),
            "support='positive'",
            ("f - y*exp(f)", "positive"),
        ),
        (
            ("Piecewise((0, Abs(y - f) < 1), (-oo, True))", "real"),
            "finite penalty",
            ("-10*Max(Abs(y - f) - 1, 0)**2", "real"),
        ),
    ],
)
def test_the_remedy_for_a_log_density_works(refused, advice, repaired):
    with pytest.raises(ValueError, match=advice):
        from_log_density(refused[0], support=refused[1])
    assert not from_log_density(repaired[0], support=repaired[1]).is_pseudo
