"""Taylor coefficients of an expression at a point, to any order and precision.

Arithmetic on truncated series costs order^2 for each operation, where repeated symbolic
differentiation grows exponentially. `decimal` does it several times faster than mpmath, with an
exponent range in which exp(-r) never underflows.
"""

import decimal
import math
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache, reduce
from itertools import zip_longest
from operator import mul

import mpmath
import sympy
from mpmath.libmp import NoConvergence
from sympy import Expr, Symbol

from autoconj.compiler.common import precision
from autoconj.compiler.common.primitives import AS_EXPONENTIALS
from autoconj.compiler.common.probes import branch_taken

Series = list[Decimal]  # Trailing zeros may be left out.

_ZERO, _ONE = Decimal(0), Decimal(1)


class LostDigits(ArithmeticError):
    """A subtraction cancelled half of the digits: try again with more."""


class NotReal(ArithmeticError):
    """The expression is complex at this point."""


def without_hyperbolics(expression: Expr) -> Expr:
    """The form that `coefficients` is fastest on. Rewrite once, then evaluate at many points."""
    return expression.replace(
        lambda node: node.func in AS_EXPONENTIALS,
        lambda node: AS_EXPONENTIALS[node.func](*node.args),
    )


def coefficients(
    expression: Expr, r: Symbol, values: Mapping[Symbol, float], order: int, digits: int
) -> Series:
    """f^(k)(r)/k! for k up to `order`, at `values`, which include r."""
    traps = [decimal.Overflow, decimal.Underflow, decimal.InvalidOperation, decimal.DivisionByZero]
    context = decimal.Context(digits, Emax=10**15, Emin=-(10**15), traps=traps)
    with decimal.localcontext(context):
        known = {symbol: [Decimal(repr(float(value)))] for symbol, value in values.items()}
        known[r] = [known[r][0], _ONE][: order + 1]
        try:
            series = _Expansion(known, order + 1, digits).of(expression)
        except (ValueError, NoConvergence) as error:  # mpmath, at a pole or out of its depth.
            raise ArithmeticError(str(error)) from error
    return series + [_ZERO] * (order + 1 - len(series))


class _Expansion:
    def __init__(self, known: dict[Expr, Series], length: int, digits: int) -> None:
        self._known, self._length, self._digits = known, length, digits

    def of(self, node: Expr) -> Series:
        if node not in self._known:
            self._known[node] = self._expand(node)
        return self._known[node]

    def _expand(self, node: Expr) -> Series:
        if node.is_Rational:
            return [Decimal(node.p) / node.q]
        if node.is_Atom:
            if not node.is_real:
                raise NotReal
            return [Decimal(str(node.evalf(self._digits)))]
        if isinstance(node, sympy.Piecewise):
            return self.of(branch_taken(node, lambda side: self.of(side)[0]))
        parts = [self.of(argument) for argument in node.args]
        if node.is_Add:
            return self._sum(parts)
        if node.is_Mul:
            return reduce(self._product, parts)
        if node.is_Pow:
            return self._power(*parts)
        if isinstance(node, sympy.exp):
            return self._exp(parts[0])
        if isinstance(node, sympy.log):
            return self._log(parts[0])
        if isinstance(node, sympy.Abs):
            return parts[0] if parts[0][0] >= 0 else [-c for c in parts[0]]
        if isinstance(node, sympy.Max | sympy.Min):
            return max(parts) if isinstance(node, sympy.Max) else min(parts)
        if isinstance(node, sympy.sign):
            return [parts[0][0].compare(0)]
        if isinstance(node, sympy.factorial | sympy.binomial) and max(map(len, parts)) > 1:
            return self.of(node.rewrite(sympy.gamma))
        if isinstance(node, sympy.gamma) and len(parts[0]) > 1:
            return self._exp(self.of(sympy.loggamma(node.args[0], evaluate=False)))
        return self._special(node, parts)

    def _check_cancellation(self, result: Decimal, largest: Decimal) -> None:
        if abs(result) < largest.scaleb(-self._digits // 2):
            raise LostDigits

    def _sum(self, parts: list[Series]) -> Series:
        total = [sum(column, _ZERO) for column in zip_longest(*parts, fillvalue=_ZERO)]
        if len(total) > 1:
            self._check_cancellation(total[0], max(abs(part[0]) for part in parts))
        return total

    def _product(self, a: Series, b: Series) -> Series:
        if len(a) > len(b):
            a, b = b, a
        b = b + [_ZERO] * min(len(a) - 1, self._length - len(b))
        return [sum(map(mul, a, b[k::-1]), _ZERO) for k in range(len(b))]

    def _orders(self, u: Series) -> range:
        return range(1, self._length if len(u) > 1 else 1)

    def _exp(self, u: Series) -> Series:
        slope, result = _derivative(u), [u[0].exp()]
        for k in self._orders(u):
            result.append(_convolved(slope, result) / k)
        return result

    def _log(self, u: Series) -> Series:
        if u[0] < 0:
            raise NotReal
        if any(u[1:]):
            self._check_cancellation(u[0] - 1, _ONE)
        return self._integral(u[0].ln(), self._power(u, [-_ONE]), u)

    def _power(self, u: Series, exponent: Series) -> Series:
        p = exponent[0]
        if len(exponent) > 1:
            return self._exp(self._product(exponent, self._log(u)))
        if p in (2, 3, 4):
            return reduce(self._product, [u] * int(p))
        if u[0] < 0 and p != p.to_integral_value():
            raise NotReal
        halves = 2 * p == (2 * p).to_integral_value() != 2 * p.to_integral_value()
        result = [u[0].sqrt() ** (2 * p) if halves else u[0] ** p]
        # From u w' = p u' w, for w = u^p.
        slope, tail = _derivative(u), u[1:]
        for k in self._orders(u):
            weighted = (p + 1) * _convolved(slope, result) if p != -1 else _ZERO
            result.append((weighted - k * _convolved(tail, result)) / (k * u[0]))
        return result

    def _integral(self, value: Decimal, derivative: Series, u: Series) -> Series:
        """F(u), from the value of F and the series of F'(u)."""
        slope = self._product(derivative, _derivative(u)) if len(u) > 1 else []
        return [value, *(c / k for k, c in enumerate(slope, 1))][: self._length]

    def _special(self, node: Expr, parts: list[Series]) -> Series:
        mp = precision.context(self._digits)
        points = [mp.mpf(str(part[0])) for part in parts]
        u, function = parts[-1], getattr(mp, node.func.__name__)
        if any(len(part) > 1 for part in parts[:-1]):
            raise ArithmeticError(f"{node} depends on r through its order")
        if len(u) == 1:
            return [_decimal(function(*points))]
        if isinstance(node, sympy.erf | sympy.erfc | sympy.atan | sympy.asinh):
            return self._integral(_decimal(function(*points)), self.of(node.fdiff()), u)
        outer = _own_coefficients(mp, node.func, points, self._length)
        result, shifted = [_decimal(outer[-1])], [_ZERO, *u[1:]]
        for coefficient in reversed(outer[:-1]):
            result = self._product(result, shifted)
            result[0] += _decimal(coefficient)
        return result


def _derivative(u: Series) -> Series:
    return [k * c for k, c in enumerate(u[1:], 1)]


def _convolved(a: Series, b: Series) -> Decimal:
    return sum(map(mul, a, reversed(b)), _ZERO)


def _decimal(value: mpmath.mpf) -> Decimal:
    if value.imag != 0:
        raise NotReal
    return Decimal(str(value.real))


@lru_cache(maxsize=256)
def _besselk(mp: mpmath.MPContext, order: mpmath.mpf, x: mpmath.mpf) -> mpmath.mpf:
    """Cached, as a density and its parts ask for the same slow values on each side of a centre."""
    return mp.besselk(order, x)


def _own_coefficients(
    mp: mpmath.MPContext, kind: type, points: list[mpmath.mpf], count: int
) -> list[mpmath.mpf]:
    """Taylor coefficients of sin, cos, loggamma or besselk in its last argument."""
    nu, x = points[0], points[-1]
    if kind in (sympy.sin, sympy.cos):
        cycle = [mp.sin(x), mp.cos(x), -mp.sin(x), -mp.cos(x)]
        return [cycle[(k + (kind is sympy.cos)) % 4] / math.factorial(k) for k in range(count)]
    if x <= 0:
        raise ArithmeticError("only positive arguments are expanded")
    if kind is sympy.loggamma:
        return [mp.loggamma(x), *(mp.psi(k - 1, x) / math.factorial(k) for k in range(1, count))]
    value = _besselk(mp, nu, x)
    c = [0, 0, value, nu / x * value - _besselk(mp, nu + 1, x)]
    for k in range(count - 2):  # Bessel's equation, term by term.
        known = x * (k + 1) * (2 * k + 1) * c[-1] + (k * k - nu * nu - x * x) * c[-2]
        c.append((2 * x * c[-3] + c[-4] - known) / (x * x * (k + 1) * (k + 2)))
    return c[2:]
