"""Signs of expressions over r > 0 and whole parameter ranges, by exact interval arithmetic.

Ends are fractions, so 1 - w is exactly non-negative on [0, 1]; irrational ends round outwards.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce

import mpmath
import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.precision import context

End = Fraction | float  # A float is only ever infinite.
Interval = tuple[End, End]

ZERO, ONE = Fraction(0), Fraction(1)
REALS: Interval = (-math.inf, math.inf)
POSITIVE: Interval = (ZERO, math.inf)

_mp = context(40)
_SLACK = Fraction(1, 10**30)  # Rounds outwards by far more than the error of 40 digits.
_HUGE = Fraction(10**300)  # Keeps fractions short; anything larger counts as unbounded.
_MONOTONE = {
    sympy.exp: _mp.exp,
    sympy.log: _mp.log,
    sympy.sinh: _mp.sinh,
    sympy.tanh: _mp.tanh,
    sympy.asinh: _mp.asinh,
    sympy.atan: _mp.atan,
    sympy.erf: _mp.erf,
    sympy.erfc: lambda x: _mp.erfc(max(min(x, 1e6), -1e6)),
}
_POSITIVE_ON_POSITIVE = (sympy.besselk, sympy.gamma, sympy.factorial, sympy.csch, sympy.coth)


class _Undefined(Exception):
    """The expression may be complex, or not analytic in r."""


def exact(value: float) -> End:
    """The decimal that a float prints as: 0.1 means one tenth."""
    return Fraction(repr(float(value))) if math.isfinite(value) else value


class Box:
    """r > 0 and a closed range for every other symbol."""

    def __init__(self, r: Symbol, ranges: Mapping[Symbol, tuple[float, float]]) -> None:
        self.r, self.ranges = r, ranges
        self._known: dict[Expr, Interval] = {
            symbol: (exact(low), exact(high)) for symbol, (low, high) in ranges.items()
        }
        self._known[r] = POSITIVE

    def is_analytic(self, expression: Expr) -> bool:
        """Surely real, and analytic on r > 0: only then do derivatives tell the whole story."""
        return self._lowest(expression) is not None

    def is_nonnegative(self, expression: Expr) -> bool:
        lowest = self._lowest(expression)
        # Intervals overestimate when a symbol appears twice, as in 1 - a/(1 + a) or 1 + 2*a + a**2.
        for tidy in (sympy.together, _with_squares_factored):
            if lowest is not None and lowest < 0 and not expression.has(self.r):
                lowest = self._lowest(tidy(expression))
        return lowest is not None and lowest >= 0

    def _lowest(self, expression: Expr) -> End | None:
        try:
            return self._range(expression)[0]
        except _Undefined:
            return None

    def _range(self, expression: Expr) -> Interval:
        if expression not in self._known:
            self._known[expression] = self._compute(expression)
        return self._known[expression]

    def _compute(self, node: Expr) -> Interval:
        if node.is_Rational:
            return (Fraction(node.p, node.q),) * 2
        if node.is_NumberSymbol:
            return _outwards(_mp.mpf(node.evalf(40)))
        varies = node.has(self.r)
        if isinstance(node, sympy.Piecewise):
            if any(test.has(self.r) for _, test in node.args):
                raise _Undefined
            return _hull(*(self._range(piece.expr) for piece in node.args))
        parts = [self._range(argument) for argument in node.args]
        if node.is_Add:
            return sum(low for low, _ in parts), sum(high for _, high in parts)
        if node.is_Mul:
            return reduce(_product, parts)
        if node.is_Pow:
            return _power(parts[0], parts[1], node.exp.is_Integer, varies)
        if any(order.has(self.r) for order in node.args[:-1]):
            raise _Undefined
        return _function(node.func, parts, varies)


def _with_squares_factored(expression: Expr) -> Expr:
    exponents = {abs(power.exp) for power in expression.atoms(sympy.Pow)}
    return (
        sympy.factor(expression)
        if 2 in exponents and exponents <= {1, 2, sympy.S.Half}
        else expression
    )


def _function(kind: type, parts: list[Interval], varies: bool) -> Interval:
    if not parts:
        raise _Undefined
    low, high = parts[-1]
    if kind in _MONOTONE and (kind is not sympy.log or low >= 0):
        return _hull(_apply(_MONOTONE[kind], low), _apply(_MONOTONE[kind], high))
    if kind is sympy.cosh:
        # A range that depends on r must not attain its ends, or 1/(cosh(r - 1) - 1) would pass.
        return (ONE - _SLACK if low < 0 < high else ONE), math.inf
    if kind is sympy.sech:
        return ZERO, (ONE + _SLACK if low < 0 < high else ONE)
    if kind in _POSITIVE_ON_POSITIVE and low >= 0:
        return POSITIVE
    if kind is sympy.loggamma and low >= 0:
        return REALS
    if varies:
        raise _Undefined
    if kind is sympy.Abs:
        return _magnitude(parts[0])
    if kind in (sympy.Max, sympy.Min):
        pick = max if kind is sympy.Max else min
        return pick(low for low, _ in parts), pick(high for _, high in parts)
    if kind in (sympy.sin, sympy.cos, sympy.sign):
        return -ONE, ONE
    raise _Undefined


def _hull(*intervals: Interval) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, ZERO), max(-low, high)


def _product(left: Interval, right: Interval) -> Interval:
    corners = [a * b if a and b else ZERO for a in left for b in right]
    return min(corners), max(corners)


def _power(base: Interval, exponent: Interval, whole: bool, varies: bool) -> Interval:
    if base[0] >= 0:
        return _hull(*(_corner(b, p) for b in base for p in exponent))
    if not whole or (varies and base[1] > 0 and exponent[0] < 0):
        raise _Undefined
    low, high = _power(_magnitude(base), exponent, whole, varies)
    even = exponent[0] % 2 == 0
    if base[1] <= 0:
        return (low, high) if even else (-high, -low)
    return (low, high) if even and not varies else (-high, high)


def _corner(base: End, exponent: End) -> Interval:
    if base == 1 or exponent == 0:
        return ONE, ONE
    if base in (0, math.inf) or abs(exponent) == math.inf:
        return (math.inf, math.inf) if (base > 1) == (exponent > 0) else (ZERO, ZERO)
    if exponent in range(-8, 9) and 1e-30 < base < 1e30:
        return (base ** int(exponent),) * 2
    return _outwards(_mp.power(_real(base), _real(exponent)))


def _real(end: End) -> mpmath.mpf:
    return _mp.mpf(end.numerator) / end.denominator if isinstance(end, Fraction) else _mp.mpf(end)


def _apply(function: Callable[[mpmath.mpf], mpmath.mpf], end: End) -> Interval:
    value = function(_real(end))
    if _mp.isinf(value):
        return (float(value),) * 2
    if end in (0, 1, math.inf, -math.inf) and _mp.isint(value):
        return (Fraction(int(value)),) * 2
    return _outwards(value)


def _outwards(value: mpmath.mpf) -> Interval:
    size = abs(value)
    rounded: Interval
    if size > 1e300:
        rounded = (_HUGE / 2, math.inf)
    elif size < 1e-300:
        rounded = (ZERO, 2 / _HUGE)
    else:
        centre = Fraction(_mp.nstr(size, 35))
        rounded = (centre * (1 - _SLACK), centre * (1 + _SLACK))
    return rounded if value >= 0 else (-rounded[1], -rounded[0])
