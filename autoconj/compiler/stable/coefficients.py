"""The arithmetic of series coefficients, which may depend on parameters.

A coefficient that does is never expanded symbolically. It becomes one more line of straight-line
code, and its value at ordinary parameters tells whether it vanishes.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import mpmath
import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.codegen import Code
from autoconj.compiler.common.probes import Precise, Probe

_DIGITS = 60  # Leaves a wide gap between rounding error and a true coefficient.
_ROUNDING = 1e-40  # A sum this small beside its terms is exactly 0.


class NoSeries(ArithmeticError):
    """The expression has no series in powers of the variable."""


class Coefficient(NamedTuple):
    """`value` is in high precision, at the probe; `formula` is None for a plain number."""

    value: Any
    formula: Expr | None = None

    @property
    def expr(self) -> Expr:
        if self.formula is not None:
            return self.formula
        whole = int(self.value)
        return sympy.Integer(whole) if self.value == whole else sympy.Float(self.value, 20)


class Coefficients:
    """Makes coefficients. With `steps`, the code for each is recorded there."""

    def __init__(self, probe: Probe, steps: dict[Symbol, Expr] | None = None) -> None:
        self.probe, self.steps, self.precise = probe, steps, Precise(_DIGITS)
        self.zero, self.one = self.number(0), self.number(1)

    def number(self, numerator: int, denominator: int = 1) -> Coefficient:
        return Coefficient(self.precise.mp.mpf(numerator) / denominator)

    def constant(self, expr: Expr) -> Coefficient:
        return self._made(self.precise.of(expr, self.probe), expr if expr.free_symbols else None)

    def apply(self, function: Callable[..., Expr], *args: Coefficient) -> Coefficient:
        marks = [sympy.Dummy() for _ in args]
        value = self.precise.of(
            function(*marks), dict(zip(marks, (a.value for a in args), strict=True))
        )
        varies = any(arg.formula is not None for arg in args)
        return self._made(value, function(*(arg.expr for arg in args)) if varies else None)

    def total(self, products: Iterable[tuple[Coefficient, ...]]) -> Coefficient:
        """A sum of products, which is exactly zero if it cancels to rounding error."""
        mp = self.precise.mp
        live = [factors for factors in products if all(factor.value for factor in factors)]
        values = [mp.fprod(factor.value for factor in factors) for factors in live]
        value = mp.fsum(values)
        if not values or abs(value) <= _ROUNDING * max(map(abs, values)):
            return self.zero
        if all(factor.formula is None for factors in live for factor in factors):
            return Coefficient(value)
        terms = (sympy.Mul(*(factor.expr for factor in factors)) for factors in live)
        return self._made(value, sympy.Add(*terms))

    def _made(self, value: Any, formula: Expr | None) -> Coefficient:
        if value.imag or not mpmath.isfinite(value):
            raise NoSeries
        if formula is None or self.steps is None or formula.is_number or not value:
            return Coefficient(value)
        if formula.as_coeff_Mul()[1].is_Symbol:
            return Coefficient(value, formula)
        name = Code(f"k{len(self.steps)}", real=True)
        self.steps[name] = formula
        return Coefficient(value, name)
