"""The parser's grammar and limits."""

import pytest
import sympy

from autoconj.compiler.syntax.parse import parse
from tests.compiler.fuzz_parser import SYMBOLS, fuzz

r, y, nu = SYMBOLS["r"], SYMBOLS["y"], SYMBOLS["ν"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-r^2^3 + 2*r^-1", -(r**8) + 2 / r),
        ("0.1*r − 1e-3/ν", r / 10 - 1 / (1000 * nu)),
        (" log1p(r)\n + expm1(r) ", sympy.log(1 + r) + sympy.exp(r) - 1),
        ("(1 + r/1e6)**-500000.5", (1 + r / 10**6) ** sympy.Float("-500000.5", 30)),
        (
            "Piecewise((r, 0 < y <= 2), (1, True))",
            sympy.Piecewise((r, (y > 0) & (y <= 2)), (1, True)),
        ),
        ("+".join(["r"] * 300), 300 * r),
    ],
)
def test_grammar(text, expected):
    assert parse(text, SYMBOLS, "phi") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('__import__("os")', "not allowed"),
        ("r.__class__", "not allowed"),
        ("eval(r)", "not supported"),
        ("lambda: r", "not allowed"),
        ("r if y else 1", "not a formula"),
        ("2r", "not a formula"),
        ("", "not a formula"),
        ("r < 1", "Piecewise"),
        ("exp(r, r)", "argument"),
        ("9**9**9**9", "digits|exponent"),
        ("(2*r)**9999999", "digits"),
        ("exp(1e9*log(2))", "exponent"),
        ("factorial(10**9)", "above"),
        ("1e999999999", "digits"),
        ("r/0", "undefined"),
        ("sqrt(-1)*r", "not real"),
        pytest.param("(" * 10_000 + "r" + ")" * 10_000, "longer", id="10000 brackets"),
        pytest.param("(" * 100 + "r" + ")" * 100, "deeper", id="100 brackets"),
        pytest.param("-" * 3000 + "r", "deeper|not a formula", id="signs"),
        pytest.param("r**" * 1000 + "r", "deeper|not a formula", id="tower"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text, SYMBOLS, "phi")


def test_long_decimals_in_exponents_are_not_taken_as_exact_roots():
    assert float(parse("12**0.123456789123", SYMBOLS, "C")) == pytest.approx(12**0.123456789123)


def test_fuzzing_gives_only_clear_errors():
    outcomes, _ = fuzz(1500, seed=0)
    assert min(outcomes["read"], outcomes["refused"]) > 300
