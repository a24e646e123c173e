"""Families are found however phi is spelt, and near misses are not taken for them."""

import math

import pytest
import sympy

from autoconj import Param
from autoconj.compiler.common.domain import Domain
from autoconj.compiler.families.recognise import recognise
from autoconj.compiler.syntax.parse import parse
from autoconj.compiler.syntax.symbols import make_symbols

SYMBOLS = make_symbols({"a": Param(1.0), "s": Param(1.0)}, support="count")
DOMAINS = {
    SYMBOLS["a"]: Domain(0, math.inf, 1.0),
    SYMBOLS["s"]: Domain(0, math.inf, 1.0),
    SYMBOLS["y"]: Domain(0, math.inf, integer=True, is_data=True),
}


def read(text):
    return parse(text, SYMBOLS, "phi")


def family_of(phi, domains=DOMAINS):
    return recognise(read(phi), SYMBOLS["r"], domains)


@pytest.mark.parametrize(
    ("phi", "kind", "arguments"),
    [
        ("(1 + r/a)**(-(a + 1)/2)", "gamma", ["(a + 1)/2", "a"]),
        ("(a*s**2/(a*s**2 + r))**a", "gamma", ["a", "a*s**2"]),
        ("exp(-a*log(1 + r/s))", "gamma", ["a", "s"]),
        ("1/(1 + 2*r + r**2)", "gamma", ["2", "1"]),
        ("2**(-sqrt(r))", "gig", ["-1/2", "0", "log(2)**2/4"]),
        ("(1 + sqrt(5*r)/s + 5*r/(3*s**2))*exp(-sqrt(5*r)/s)", "gig", ["-5/2", "0", "5/(4*s**2)"]),
        ("exp(-a*(sqrt(1 + r/a) - 1))", "gig", ["-1/2", "a", "a/4"]),
        ("exp(-sqrt(1 + r))/sqrt(1 + r)", "gig", ["1/2", "1", "1/4"]),
        ("r**(a/2)*besselk(a, sqrt(2*a*r))", "gig", ["-a", "0", "a/2"]),
        ("1/(exp(sqrt(r)/2) + exp(-sqrt(r)/2))", "unit_polya_gamma", ["1", "1/2", "0"]),
        ("sech(sqrt(r)/2)**(y + a)", "polya_gamma", ["y + a", "1/2", "0"]),
        ("2/(1 + cosh(sqrt(r)/s))", "polya_gamma", ["2", "1/(2*s)", "0"]),
        ("sigmoid(sqrt(r))*sigmoid(-sqrt(r))", "polya_gamma", ["2", "1/2", "0"]),
        ("1 - tanh(sqrt(r))**2", "polya_gamma", ["2", "1", "0"]),
    ],
)
def test_direct_families(phi, kind, arguments):
    family = family_of(phi)
    assert family.kind == kind
    for found, expected in zip(family.arguments.values(), arguments, strict=True):
        assert sympy.simplify(found - read(expected)) == 0


@pytest.mark.parametrize(
    ("phi", "kind", "terms"),
    [
        ("2**(-r)", "atoms", [("1", "log(2)")]),
        ("(1 + exp(-r/s))**2", "atoms", [("1", "0"), ("2", "1/s"), ("1", "2/s")]),
        ("a*exp(-r/2) + 1/(1 + r)", "pieces", [("a", "1/2"), ("1", "0")]),
        ("exp(-r - sqrt(r))", "pieces", [("1", "1")]),
        ("1 - erf(sqrt(r)/s)", "pieces", [("1", "1/s**2")]),
        ("exp(-r)*sinh(r)/r", "signed_pieces", [("1/2", "0"), ("-1/2", "2")]),
    ],
)
def test_atoms_and_delays_are_taken_out(phi, kind, terms):
    family = family_of(phi)
    assert family.kind == kind
    found = zip(family.arguments["weights"], family.arguments["delays"], strict=True)
    assert set(found) == {tuple(map(read, term)) for term in terms}


@pytest.mark.parametrize(
    "phi",
    [
        "(1 + 0.999999*sqrt(r))*exp(-sqrt(r))",
        "(1 + a*sqrt(r))*exp(-sqrt(r))",
        "(1 + Min(100*a, 1)*sqrt(r))*exp(-sqrt(r))",
        "1/((1 + r)*(1 + 1.001*r))",
        "sech(sqrt(r))*sech(2*sqrt(r))",
        "sqrt(r)/sinh(sqrt(r))",
        "exp(-r**(a/2))",
        "exp(r)*erfc(sqrt(r))/(1 + r)",
    ],
)
def test_near_misses_take_the_general_route(phi):
    assert family_of(phi) is None


def test_a_coincidence_at_a_fixed_value_is_not_trusted():
    assert family_of("(1 + a*sqrt(r))*exp(-sqrt(r))", {SYMBOLS["a"]: Domain(1, 1, 1.0)}) is None


def test_delays_that_cannot_be_taken_out_are_flagged():
    assert family_of("exp(exp(-r) - 1)").kind == "rough"
