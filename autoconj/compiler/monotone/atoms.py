"""The completely monotone functions that the calculus takes from the literature.

Each is stated for a variable x, in whose place any Bernstein function may stand.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy
from sympy import Expr, cosh, exp, sinh

from autoconj.compiler.monotone.product import Product

_PRODUCT_FORMULA = "its product formula has only factors (1 + a*x)/(1 + b*x) with 0 <= a <= b"
_STIELTJES = "it is a Stieltjes function of x"
_STUDENT = "its law is inverse gamma, which is infinitely divisible"


@dataclass(frozen=True)
class Atom:
    """`function` is completely monotone when `inner` is Bernstein and `conditions` are >= 0.

    A `divisible` atom is also log-completely monotone, so `power` may be any number >= 0.
    """

    function: Expr
    power: Expr
    inner: Expr
    reason: str
    conditions: tuple[Expr, ...] = ()
    divisible: bool = True


def atoms_in(product: Product) -> Iterator[Atom]:
    """Atoms that, raised to their power, would each account for one base of the product."""
    for base, power in product.powers.items():
        if base.is_Add:
            yield from _sums(base, power, product)
        elif base.is_Function:
            yield from _ratios(base, power, product)
            yield from _functions(base, power)


def _ratios(base: Expr, power: Expr, product: Product) -> Iterator[Atom]:
    u = base.args[-1]
    for other in product.powers:
        if other == base or other.func != base.func:
            continue
        v = other.args[-1]
        if base.func in (cosh, sinh) and not (u / v).has(product.box.r):
            yield Atom(base / other, power, v**2, _PRODUCT_FORMULA, (u / v, 1 - u / v))
        if base.func is sympy.gamma and not (v - u).has(product.box.r):
            reason = "it is a Laplace transform in x of minus the log of a beta variable"
            yield Atom(base / other, power, u, reason, (v - u,))


def _functions(base: Expr, power: Expr) -> Iterator[Atom]:
    kind, order, u = base.func, base.args[0], base.args[-1]
    if kind is sinh:
        yield Atom(u / base, -power, u**2, _PRODUCT_FORMULA, (u,))
        yield Atom(base / cosh(u) / u, power, u**2, _PRODUCT_FORMULA, (u,))
    elif kind is cosh:
        yield Atom(1 / base, -power, u**2, _PRODUCT_FORMULA)
    elif kind is sympy.besselk:
        for size in dict.fromkeys((order, -order, abs(order))):
            yield Atom(u**size * base, power, u**2, _STUDENT, (u, size))
    elif kind in (sympy.atan, sympy.asinh):
        yield Atom(base / u, power, u**2, _STIELTJES, (u,))
    elif kind is sympy.log:
        yield Atom(base / (u - 1), power, u - 1, _STIELTJES)
    elif kind is sympy.erfc:
        yield Atom(exp(u**2) * base, power, u**2, _STIELTJES, (u,))
        reason = "it is an integral of exp(-t**2 - 2*x*t) over t > 0"
        yield Atom(exp(u**2) * base, power, u, reason, divisible=False)
    elif kind is sympy.erf:
        reason = "it is an integral of exp(-x*t**2) over t in (0, 1)"
        yield Atom(base / u, power, u**2, reason, (u,), divisible=False)


def _sums(base: Expr, power: Expr, product: Product) -> Iterator[Atom]:
    r = product.box.r
    constant, varying = base.as_independent(r, as_Add=True)
    weight, core = varying.as_independent(r, as_Add=False)
    if isinstance(core, cosh):
        limits: tuple[Expr, ...] = (weight, weight - constant, weight + constant)
        yield Atom(1 / base, -power, core.args[0] ** 2, _PRODUCT_FORMULA, limits)
    if base.is_polynomial(r) and base.diff(r, 3) == 0:
        square, linear = base.diff(r, 2) / 2, base.diff(r).subs(r, 0)
        limits = (square, linear, constant, linear**2 - 4 * square * constant)
        if square != 0 and base.subs(r, 0) == constant:
            yield Atom(1 / base, -power, r, "it has two poles, both at x <= 0", limits)
    if constant != 0 and product.exponent != 0:
        terms = sympy.Add.make_args(varying)
        for u in (term / constant for term in terms):
            difference = base / constant - _bessel_polynomial(len(terms), u)
            if sympy.expand_mul(difference) == 0:
                yield Atom(base * exp(-u), power, u**2, _STUDENT, (u, constant))
    if power.is_Integer:
        reason = "a Bernstein function of x, divided by x, is the Laplace transform of a tail"
        for term in base.atoms(exp):
            if base == 1 - term:
                yield Atom(-base / term.exp, power, -term.exp, reason, divisible=False)


def _bessel_polynomial(degree: int, u: Expr) -> Expr:
    """The polynomial in front of exp(-u) in the Matern function of smoothness degree + 1/2."""
    return sympy.Add(
        *(
            sympy.binomial(degree, k) * (2 * u) ** k / sympy.ff(2 * degree, k)
            for k in range(degree + 1)
        )
    )
