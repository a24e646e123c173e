"""Seeded properties of the calculus, the search and the arithmetic under them."""

import math
import random
import time

import mpmath
import pytest
import sympy
from sympy import Rational, exp, log, sqrt

from autoconj import check_monotone
from autoconj.compiler.monotone import calculus, certify
from autoconj.compiler.monotone.intervals import Box
from autoconj.compiler.monotone.search import Search
from autoconj.compiler.monotone.taylor import coefficients, without_hyperbolics

r, a = sympy.symbols("r a", positive=True)


def scale(rng):
    return Rational(rng.randint(1, 12), rng.choice([1, 2, 5]))


def bernstein(rng, depth):
    if depth == 0:
        return scale(rng) * r
    inner = bernstein(rng, depth - 1)
    return rng.choice(
        [
            inner ** Rational(rng.randint(1, 4), 5),
            log(1 + inner),
            inner / (1 + inner),
            1 - exp(-inner),
            sqrt(1 + inner) - 1,
            inner + bernstein(rng, 0),
        ]
    )


def monotone(rng, depth):
    if depth and rng.random() < 0.8:
        first, second = monotone(rng, depth - 1), monotone(rng, depth - 1)
        return rng.choice([first * second, scale(rng) * first + second])
    x = bernstein(rng, rng.randint(0, 2))
    return rng.choice(
        [
            exp(-x),
            (1 + x) ** -scale(rng),
            sympy.sech(sqrt(x)) ** scale(rng),
            (1 + sqrt(x)) * exp(-sqrt(x)),
            sqrt(x) / sympy.sinh(sqrt(x)),
            log(1 + x) / x,
            sympy.erfc(sqrt(x)),
        ]
    )


@pytest.mark.parametrize("seed", range(30))
def test_functions_from_the_closure_rules_are_proved(seed, monkeypatch):
    monkeypatch.setattr(certify, "_PROOF_SECONDS", 60)  # The verdict must not hang on the machine.
    assert check_monotone(monotone(random.Random(seed), 1)).status == "proved"


@pytest.mark.parametrize("seed", range(8))
def test_the_search_alone_finds_no_fault_in_a_monotone_function(seed):
    search = Search(monotone(random.Random(100 + seed), 1), r, {}, time.thread_time() + 60)
    assert search.run(20) is None
    assert len(search.tested) >= 15


def signed_mixture(rng):
    """Its mixing measure is negative somewhere: at an atom, or in the far tail."""
    slow, weight = scale(rng), Rational(1, rng.choice([2, 10, 1000]))
    fast = slow * rng.choice([Rational(3, 2), 2, 5])
    return rng.choice(
        [
            exp(-slow * r) - weight * exp(-fast * r),
            exp(-fast * r) - weight * exp(-slow * r) + exp(-slow * r / 3),
            1 / (1 + slow * r) - weight / (1 + fast * r),
            (1 + slow * r) ** -scale(rng) - weight * exp(-fast * r),
            exp(-sqrt(slow * r)) - weight * exp(-sqrt(fast * r)) - weight * exp(-r),
        ]
    )


@pytest.fixture
def unpruned(monkeypatch):
    """Soundness must come from the rules, and not from the numerical glance that prunes them."""
    monkeypatch.setattr(calculus, "_SPOT_CHECKS", ())
    monkeypatch.setattr(calculus, "_MAX_GOALS", 40)
    monkeypatch.setattr(calculus, "_MAX_DERIVATIVES", 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15))
def test_signed_mixtures_are_never_proved(seed, unpruned):
    assert calculus.prove(signed_mixture(random.Random(seed)), Box(r, {})) is None


@pytest.mark.parametrize(
    ("phi", "good", "bad"),
    [
        (exp(-(r**a)), (0, 1), (0, 1.001)),
        (1 / (1 + r**a), (0, 1), (0, 1.001)),
        ((1 + a * sqrt(r)) * exp(-sqrt(r)), (0, 1), (0, 1.001)),
        (sympy.cosh(a * sqrt(r)) / sympy.cosh(sqrt(r)), (0, 1), (0, 1.001)),
        (1 / (sympy.cosh(sqrt(r)) + a), (0, 1), (0, 1.001)),
        (1 / (1 + a * r + r**2), (2, 9), (1.999, 9)),
        ((1 + a * r) / (1 + r), (0, 1), (0, 1.001)),
        ((1 - exp(-r)) / r * (1 + r) ** (a - 1), (0, 1), (0, 1.001)),
    ],
)
def test_a_proof_stops_at_the_true_edge_of_a_range(phi, good, bad, unpruned):
    assert calculus.prove(phi, Box(r, {a: good})) is not None
    assert calculus.prove(phi, Box(r, {a: bad})) is None


def test_only_infinitely_divisible_atoms_may_take_a_fractional_power(unpruned):
    assert calculus.prove(sqrt((1 - exp(-r)) / r), Box(r, {})) is None
    assert calculus.prove(sqrt(exp(-r) + exp(-2 * r)), Box(r, {})) is None


@pytest.mark.parametrize(
    "expression",
    [
        sympy.tanh(sqrt(r)) / sqrt(r) + r**r,
        sympy.erfc(sqrt(r)) * sympy.atan(r) * sympy.asinh(1 / r),
        log(1 + r) ** Rational(-7, 3) * sympy.cos(r**2) + sympy.sin(r),
        sympy.besselk(Rational(4, 3), sqrt(r)),
        sympy.gamma(1 + r) + sympy.loggamma(2 * r) + sympy.factorial(r),
    ],
)
def test_taylor_coefficients_match_mpmath(expression):
    found = coefficients(without_hyperbolics(expression), r, {r: 0.75}, 8, 40)
    with mpmath.workdps(40):
        wanted = mpmath.taylor(sympy.lambdify(r, expression, "mpmath"), mpmath.mpf(0.75), 8)
        for ours, theirs in zip(found, wanted, strict=True):
            assert abs(mpmath.mpf(str(ours)) / theirs - 1) < 1e-25


def test_interval_signs_are_exact_at_the_ends():
    box = Box(r, {a: (0.1, math.inf)})
    assert box.is_nonnegative(10 * a - 1)
    assert not box.is_nonnegative(10 * a - 1 - Rational(1, 10**40))
    assert not box.is_analytic(sqrt(a - 1) * r)
