"""Truncated series of a stable expression as its variable u falls to 0.

SymPy's `series` can take minutes on a formula with parameters; this takes milliseconds.
"""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common import primitives
from autoconj.compiler.stable.coefficients import Coefficient, Coefficients, NoSeries

_FINEST_ROOT = 12  # Covers halves, thirds and quarters together; the cost grows with its square.


@dataclass(frozen=True)
class Series:
    """log·log(u) + Σ terms[k]·t^(start + k), where t is a root of u and terms[0] is not 0.

    `cancelled` says that the last addition lost its leading term.
    """

    start: int
    terms: tuple[Coefficient, ...]
    log: Coefficient
    cancelled: bool = False

    @property
    def end(self) -> int:
        return self.start + len(self.terms)


class Expansion:
    """Series in t = u^(1/root) of an expression and its parts, good for `orders` powers of u."""

    def __init__(self, expr: Expr, u: Symbol, orders: int, ring: Coefficients) -> None:
        powers = [p.exp for p in expr.atoms(sympy.Pow) if p.has(u) and p.exp.is_Rational]
        self.root = math.lcm(*(power.q for power in powers if power.q <= _FINEST_ROOT))
        if self.root > _FINEST_ROOT:
            raise NoSeries
        self.u, self.length, self.ring = u, orders * self.root, ring
        self._known = {u: self._monomial(ring.one, self.root)}

    def of(self, node: Expr) -> Series:
        if node not in self._known:
            self._known[node] = self._expand(node)
        return self._known[node]

    def powers(self, series: Series) -> dict[Fraction, Coefficient]:
        """The coefficient of each power of u that is present."""
        numbered = enumerate(series.terms, series.start)
        return {Fraction(k, self.root): term for k, term in numbered if term.value}

    def _expand(self, node: Expr) -> Series:
        if not node.has(self.u):
            return self._monomial(self.ring.constant(node))
        if node.is_Pow and not node.exp.has(self.u):
            return self._power(self.of(node.base), node.exp)
        if node.is_Pow:
            return self.of(sympy.exp(node.exp * sympy.log(node.base), evaluate=False))
        if not isinstance(node, sympy.Add | sympy.Mul | sympy.Function) or node.is_Piecewise:
            raise NoSeries
        parts = [self.of(arg) for arg in node.args]
        if node.is_Add:
            return self._sum(*parts)
        if node.is_Mul:
            return functools.reduce(self._product, parts)
        if isinstance(node, primitives.log_add_exp):
            return self._log(self._sum(*map(self._exp, parts)))
        if isinstance(node, primitives.log_sum):
            return self._log(
                self._sum(*map(self._product, parts[::2], map(self._exp, parts[1::2])))
            )
        return self._function(node, parts[0])

    def _function(self, node: Expr, inner: Series) -> Series:
        x, exp, one = node.args[0], sympy.exp, self._monomial(self.ring.one)
        match type(node):
            case sympy.exp:
                return self._exp(inner)
            case sympy.log:
                return self._log(inner)
            case primitives.log1p:
                return self._log(self._sum(one, inner))
            case primitives.expm1:
                exact = self._sum(self._exp(inner), self.of(sympy.S.NegativeOne))
                return Series(exact.start, exact.terms, exact.log)
            case sympy.sinh | sympy.cosh | sympy.tanh:
                return self.of(node.rewrite(exp, deep=False))
            case sympy.asinh:
                return self.of(sympy.log(x + sympy.sqrt(1 + x**2)))
            case sympy.atan | sympy.erf:
                return self._integral(node, inner)
            case primitives.log_erfcx if inner.start < 0:
                count = self.length // (-2 * inner.start) + 1
                terms = (sympy.factorial2(2 * k - 1) / (-2 * x**2) ** k for k in range(count))
                return self._log(self.of(sympy.Add(*terms) / (sympy.sqrt(sympy.pi) * x)))
            case primitives.log_erfcx:
                return self._sum(self._log(self.of(1 - sympy.erf(x))), self.of(x**2))
        raise NoSeries

    def _monomial(self, coefficient: Coefficient, start: int = 0) -> Series:
        return self._trimmed(start, [coefficient, *[self.ring.zero] * (self.length - 1)])

    def _trimmed(
        self, start: int, terms: list[Coefficient], log: Coefficient | None = None
    ) -> Series:
        lead = next((k for k, term in enumerate(terms) if term.value), len(terms))
        return Series(start + lead, tuple(terms[lead:]), log or self.ring.zero)

    def _at(self, series: Series, power: int) -> Coefficient:
        return series.terms[power - series.start] if power >= series.start else self.ring.zero

    def _sum(self, *parts: Series) -> Series:
        start, end = min(part.start for part in parts), min(part.end for part in parts)
        terms = [self.ring.total((self._at(p, k),) for p in parts) for k in range(start, end)]
        total = self._trimmed(start, terms, self.ring.total((part.log,) for part in parts))
        return Series(total.start, total.terms, total.log, total.start > start)

    def _product(self, a: Series, b: Series) -> Series:
        a, b = (b, a) if b.log.value else (a, b)
        if a.log.value and (b.log.value or set(self.powers(b)) != {0}):
            raise NoSeries
        count = min(len(a.terms), len(b.terms))
        terms = [self.ring.total(zip(a.terms, b.terms[k::-1], strict=False)) for k in range(count)]
        return self._trimmed(
            a.start + b.start, terms, self.ring.total((a.log, t) for t in b.terms[:1])
        )

    def _leading(self, series: Series) -> Coefficient:
        if series.log.value or not series.terms:
            raise NoSeries
        return series.terms[0]

    def _power(self, base: Series, exponent: Expr) -> Series:
        """By the recurrence that follows from u·w′ = p·u′·w, for w = u^p."""
        ring, lead, start = self.ring, self._leading(base), base.start * exponent
        if not sympy.S(start).is_Integer:
            raise NoSeries
        p, inverse = ring.constant(exponent), ring.apply(lambda x: 1 / x, lead)
        terms = [
            ring.apply(lambda x: x**exponent, lead)
            if exponent.is_number
            else ring.apply(sympy.Pow, lead, p)
        ]
        for k in range(1, len(base.terms)):
            products = []
            for j in (j for j in range(1, k + 1) if base.terms[j].value):
                weight = ring.total([(p, ring.number(j, k)), (ring.number(j - k, k),)])
                products.append((weight, base.terms[j], terms[k - j]))
            terms.append(ring.total([(ring.total(products), inverse)]))
        return self._trimmed(int(start), terms)

    def _exp(self, x: Series) -> Series:
        ring, start = self.ring, x.log.value * self.root
        if x.start < 0 or x.end <= 0 or abs(start - round(start)) > 1e-12:
            raise NoSeries
        terms = [ring.apply(sympy.exp, self._at(x, 0))]
        live = [j for j in range(1, x.end) if self._at(x, j).value]
        for k in range(1, min(x.end, self.length)):
            steps = (j for j in live if j <= k)
            terms.append(
                ring.total((ring.number(j, k), self._at(x, j), terms[k - j]) for j in steps)
            )
        return self._trimmed(round(start), terms)

    def _log(self, x: Series) -> Series:
        ring, lead = self.ring, self._leading(x)
        inverse = ring.apply(lambda value: 1 / value, lead)
        unit = [ring.total([(term, inverse)]) for term in x.terms]
        terms = [ring.apply(sympy.log, lead)]
        for k in range(1, len(unit)):
            earlier = [(ring.number(-j, k), terms[j], unit[k - j]) for j in range(1, k)]
            terms.append(ring.total([(unit[k],), *earlier]))
        result = self._trimmed(0, terms, ring.number(x.start, self.root))
        return Series(result.start, result.terms, result.log, x.cancelled)

    def _integral(self, node: Expr, inner: Series) -> Series:
        """F(x) as its limit plus the integral of F′(x)·x′."""
        ring, lead = self.ring, self._leading(inner)
        numbered = enumerate(inner.terms, inner.start)
        slope = self._trimmed(inner.start, [ring.total([(ring.number(k), t)]) for k, t in numbered])
        change = self._product(self.of(node.fdiff()), slope)
        terms = [
            ring.total([(ring.number(1, k), t)]) for k, t in enumerate(change.terms, change.start)
        ]
        if inner.start < 0:
            limit = ring.constant(node.func(sympy.oo if lead.value > 0 else -sympy.oo))
        else:
            limit = ring.apply(node.func, self._at(inner, 0))
        total = self._sum(self._monomial(limit), self._trimmed(change.start, terms))
        return Series(total.start, total.terms, total.log)
