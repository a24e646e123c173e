"""Emitted code against mpmath, for functions that the compiler has no rule about."""

import jax
import mpmath
import numpy as np
import pytest

from autoconj import Likelihood, Param
from autoconj.compiler.stable.stabilise import Stabiliser
from autoconj.runtime import numerics
from tests.compiler.exact import (
    TILTS,
    assert_mean_is_exact_and_gradients_finite,
    exact_cumulants,
    log_phi_in_mpmath,
    values_of,
    with_phi,
)
from tests.compiler.monotone_cases import MONOTONE

SHARE = Param(0.3, bounds=(0, 1))

AWKWARD = {
    "1 - erf(sqrt(r))": {},
    "erf(sqrt(r))/sqrt(r)": {},
    "sqrt(1 + r) - sqrt(r)": {},
    "1 - r*log(1 + 1/r)": {},
    "log((r + 2)/(r + 1))": {},
    "1/(1 + r) - 1/(2 + r)": {},
    "atan(1/sqrt(r))": {},
    "asinh(sqrt(r))/sqrt(r)": {},
    "1 - sqrt(pi*r)*exp(r)*erfc(sqrt(r))": {},
    "gamma(r + 1)/gamma(r + 2.5)": {},
    "(r - 1 + exp(-r))/r**2": {},
    "2*exp(-sqrt(r)) - exp(-2*sqrt(r))": {},
    "1 - tanh(sqrt(r))": {},
    "exp(-acosh(1 + r))": {},
    "(exp(-a*r) - exp(-b*r))/((b - a)*r)": {"a": 0.5, "b": 2},
    "(1 - (1 + r)**(-a))/(a*r)": {"a": 2.5},
    "(1 - exp(-r**a))/r**a": {"a": SHARE},
    "cosh(a*sqrt(r))/cosh(sqrt(r))": {"a": SHARE},
    "w*(1 + sqrt(r)/a)*exp(-sqrt(r)/a) + (1 - w)*(1 + r/nu)**(-nu)": {"w": SHARE, "a": 2, "nu": 4},
    "w*tanh(sqrt(r)/s)*s/sqrt(r) + (1 - w)*exp(-r)": {"w": SHARE, "s": 2},
    "(1 + r)**(-a) + w*exp(-sqrt(r)) + v*exp(-r)": {"a": 2, "w": 1, "v": 3},
    "sqrt(r)**nu*besselk(nu, sqrt(r))": {"nu": 1.3},
    "besselk(1, a*sqrt(1 + r))/sqrt(1 + r)": {"a": 2},
}

SCALED = [
    "(1 + sqrt(3*r)/s)*exp(-sqrt(3*r)/s)",
    "(1 - exp(-r/s**2))/r",
    "log(1 + r/s**2)/r",
    "(sqrt(r)/sinh(sqrt(r)/s))**1.7",
    "exp(-s*sqrt(s**2 + r))",
    "0.8*exp(-r/2) + 0.2/s*exp(-r/(2*s**2))",
]


@pytest.mark.parametrize("phi", MONOTONE)
def test_monotone_functions(phi):
    assert_mean_is_exact_and_gradients_finite(with_phi(phi), phi)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("phi", AWKWARD)
def test_functions_that_cancel(phi):
    # mpmath is slow on Bessel functions, and itself loses these differences from 1 at_infinity out.
    tilts = (
        TILTS[::16] if "bessel" in phi else TILTS[:28] if phi[:5] in ("1 - e", "1 - t") else TILTS
    )
    assert_mean_is_exact_and_gradients_finite(with_phi(phi, AWKWARD[phi]), phi, tilts=tilts)


@pytest.mark.parametrize(
    "phi", [SCALED[0], *(pytest.param(p, marks=pytest.mark.slow) for p in SCALED[1:])]
)
def test_a_scale_inside_phi_may_be_learned_anywhere(phi):
    likelihood = with_phi(phi, {"s": 1.5})
    for scale in (1e-6, 1e6):
        learned = likelihood.with_params(
            {"s": likelihood.params["s"].replace(value=np.array(scale))}
        )
        assert_mean_is_exact_and_gradients_finite(learned, phi, tilts=TILTS[::2])


def test_the_mean_at_zero_and_far_out():
    np.testing.assert_allclose(with_phi("(1 - exp(-r))/r").omega_mean([0, 1e14]), [0.5, 1e-28])
    np.testing.assert_allclose(with_phi("exp(-sqrt(r))").omega_mean([0, 1e14]), [np.inf, 5e-15])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("phi", "order"),
    [
        ("sech(sqrt(r))**2.7", 2),
        ("(1 + sqrt(3*r))*exp(-sqrt(3*r))", 3),
        ("(1 - exp(-r))/r", 4),
        ("tanh(sqrt(r))/sqrt(r)", 7),
        ("erfc(sqrt(r))", 4),
        ("gamma(r + 1)/gamma(r + 2.5)", 4),
        ("atan(1/sqrt(r))", 4),
    ],
)
def test_cumulants(phi, order):
    tilts = TILTS[::2]
    exact = exact_cumulants(phi, {}, tilts, order)
    np.testing.assert_allclose(with_phi(phi).tilted(tilts).cumulant(order), exact, rtol=1e-7)


def test_a_cumulant_at_zero_is_finite_or_truly_infinite():
    assert with_phi("sech(sqrt(r))**2.7").tilted(0.0).var() == pytest.approx(2.7 / 6, rel=1e-12)
    assert with_phi("(1 + sqrt(3*r))*exp(-sqrt(3*r))").tilted(0.0).var() == np.inf


@pytest.mark.parametrize(
    "phi", ["sech(sqrt(r))**2.7", "erfc(sqrt(r))", "(1 + sqrt(5*r) + 5*r/3)*exp(-sqrt(5*r))"]
)
def test_complex_log_phi_stays_on_one_branch(phi):
    likelihood, line = with_phi(phi), 0.01 + 1j * np.linspace(0, 20, 2001) ** 2
    with numerics():
        logs = np.asarray(jax.jit(lambda lik: lik.complex_log_phi({"y": 1.0}, line))(likelihood))
    assert np.max(np.abs(np.diff(logs))) < 0.5
    assert abs(logs[-1].imag) > 2 * np.pi
    # The derivative of any branch is the same, so mpmath's principal one serves for it.
    reference = log_phi_in_mpmath(phi, values_of(likelihood))
    for k in (0, 40, 90, 700, 1999):
        step = complex(reference(mpmath.mpc(line[k + 1])) - reference(mpmath.mpc(line[k])))
        assert logs[k + 1] - logs[k] == pytest.approx(step, abs=1e-10)


def test_code_that_fails_its_check_is_refused(monkeypatch):
    monkeypatch.setattr(Stabiliser, "_needs_series", lambda *_: False)
    with pytest.raises(ValueError, match="failed its check.*mpmath"):
        Likelihood("(1 - exp(-r/7))/r", "y - f")


@pytest.mark.parametrize(
    "phi, mean",
    [
        ("exp(exp(-r) - 1)", lambda r: np.exp(-r)),
        ("(1 + exp(-r))/2", lambda r: 1 / (1 + np.exp(r))),
    ],
)
def test_a_phi_that_levels_out_keeps_its_faint_slope(phi, mean):
    likelihood, r = (
        Likelihood(phi, "1 - y*f", support="binary", pseudo=True),
        np.array([0.5, 30.0, 300.0]),
    )
    np.testing.assert_allclose(likelihood.omega_mean(np.sqrt(r)), mean(r), rtol=1e-9)
