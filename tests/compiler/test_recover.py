import numpy as np
import pytest
import sympy
from scipy import special, stats

import likelihood_zoo as zoo
from autoconj import Likelihood
from autoconj.compiler.common import probes
from autoconj.compiler.form.recover import recover
from autoconj.compiler.monotone.certify import certify
from autoconj.compiler.syntax.parse import parse
from autoconj.compiler.syntax.symbols import checked_params, make_domains, make_symbols
from tests.compiler import test_zoo
from tests.compiler.textbook import DECLINED, RESPELT, UNSEEN, ZOO

OUTCOMES = {"real": [-0.4, 3.1], "positive": [0.4, 3.1], "binary": [-1.0, 1.0], "count": [0.0, 4.0]}
LATENTS = np.array([-6.0, -0.3, 0.9, 11.0])


def test_the_textbook_covers_every_augmentable_zoo_entry():
    others = {"poisson", "probit", "ordinal_probit", "softmax", "stochastic_volatility"}
    others |= {"weibull", "gamma", "beta", *test_zoo.SEVERAL_LATENTS}
    assert set(ZOO) == set(zoo.__all__) - others


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_every_zoo_entry_is_recovered_from_its_textbook_density(name):
    formula, options = ZOO[name]
    recovered = Likelihood.from_log_density(formula, **options, pseudo=name == "bayesian_svm")
    entry = getattr(zoo, name)(**options.get("params", {}), **options.get("known", {}))
    assert recovered.is_super_gaussian
    assert recovered.certificate.status == "proved"
    assert recovered.is_pseudo == entry.is_pseudo
    assert recovered.family == entry.family
    y = np.array(OUTCOMES[entry.support])[:, None]
    np.testing.assert_allclose(recovered.log_prob(y, LATENTS), entry.log_prob(y, LATENTS), 1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [*((formula, ZOO[name][1]) for name, formula in RESPELT), *UNSEEN.values()],
)
def test_the_parts_multiply_back_to_the_density(formula, options):
    params, support = checked_params(options.get("params")), options.get("support", "real")
    symbols = make_symbols(params, options.get("known", ()), support)
    domains, density = make_domains(symbols, params, support), parse(formula, symbols, "it")
    r, y, f = (symbols[name] for name in "ryf")
    parts = recover(density, symbols, domains, support)
    assert certify(parts.phi, r, domains).status == "proved"
    assert not (parts.g.has(f) or parts.C.has(f) or parts.h.diff(f).has(f))
    precise = probes.Precise(40)
    rebuilt = parts.C * sympy.exp(parts.g * f) * parts.phi.subs(r, parts.h**2)
    for outcome in OUTCOMES[support]:
        for latent in LATENTS:
            point = probes.ordinary(domains)[-1] | {y: outcome, f: latent}
            gap = precise.mp.log(precise.of(rebuilt, point)) - precise.of(density, point)
            assert abs(gap) < 1e-25


@pytest.mark.parametrize("name", DECLINED)
def test_a_lopsided_density_is_declined_with_the_reason(name):
    formula, options = DECLINED[name]
    likelihood = Likelihood.from_log_density(formula, **options, pseudo=name == "squared hinge")
    assert not likelihood.is_super_gaussian
    assert "symmetric" in likelihood.reason


@pytest.mark.parametrize(
    "formula",
    ["-Abs(y - f)**3", "-Piecewise(((y - f)**2/2, Abs(y - f) < 1), (Abs(y - f) - 1/2, True))"],
)
def test_a_symmetric_density_that_is_no_scale_mixture_is_declined(formula):
    likelihood = Likelihood.from_log_density(formula)
    assert not likelihood.is_super_gaussian
    assert "not completely monotone" in likelihood.reason


def test_recovered_densities_match_scipy():
    y = np.array([[0.3], [4.0]])
    formula, options = UNSEEN["log-logistic"]
    found = Likelihood.from_log_density(formula, **options).log_prob(y, LATENTS)
    np.testing.assert_allclose(found, stats.fisk(2.5, scale=np.exp(LATENTS)).logpdf(y), 1e-10)
    formula, options = UNSEEN["negative binomial in logits"]
    found = Likelihood.from_log_density(formula, **options).log_prob(4, LATENTS)
    np.testing.assert_allclose(found, stats.nbinom(2.3, special.expit(-LATENTS)).logpmf(4), 1e-9)


@pytest.mark.slow
def test_the_variance_gamma_law_is_proved():
    phi = "sqrt(r)**(lam - 1/2)*besselk(lam - 1/2, sqrt(r))"
    likelihood = Likelihood(phi, "(y - f)/s", params={"lam": 1.8, "s": 0.7})
    assert likelihood.certificate.status == "proved"
    assert likelihood.params["lam"].bounds[0] == 0.5
    z = np.abs(1 - LATENTS) / 0.7
    density = z**1.3 * special.kv(1.3, z) / (np.sqrt(np.pi) * special.gamma(1.8) * 2**1.3 * 0.7)
    np.testing.assert_allclose(likelihood.log_prob(1.0, LATENTS), np.log(density), 1e-8)


@pytest.mark.slow
def test_the_normal_inverse_gaussian_law_is_recovered():
    likelihood = Likelihood.from_log_density(
        "log(besselk(1, alpha*sqrt(delta**2 + (y - f)**2))) - log(delta**2 + (y - f)**2)/2",
        params={"alpha": 1.5, "delta": 0.8},
    )
    assert likelihood.certificate.status == "proved"
    expected = stats.norminvgauss(1.5 * 0.8, 0, LATENTS, 0.8).logpdf(1.0)
    np.testing.assert_allclose(likelihood.log_prob(1.0, LATENTS), expected, 1e-8)
