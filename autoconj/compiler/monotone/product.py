"""A normal form for products: a constant, one exponential, and powers of distinct bases."""

from dataclasses import dataclass, field

import sympy
from sympy import Expr

from autoconj.compiler.monotone.intervals import Box

_SINH_COSH_POWERS = {
    sympy.tanh: (1, -1),
    sympy.coth: (-1, 1),
    sympy.sech: (0, -1),
    sympy.csch: (-1, 0),
}


@dataclass
class Product:
    """constant * exp(exponent) * the product of base**power, where each base depends on r."""

    box: Box
    constant: Expr = sympy.S.One
    exponent: Expr = sympy.S.Zero
    powers: dict[Expr, Expr] = field(default_factory=dict)

    def times(self, expression: Expr, power: Expr = sympy.S.One) -> "Product":
        product = Product(self.box, self.constant, self.exponent, dict(self.powers))
        product._absorb(expression, power)
        return product

    @property
    def factors(self) -> list[Expr]:
        """The factors that depend on r."""
        exponential = [sympy.exp(self.exponent)] if self.exponent != 0 else []
        return [base**power for base, power in self.powers.items()] + exponential

    @property
    def expression(self) -> Expr:
        return sympy.Mul(self.constant, *self.factors)

    @property
    def logarithm(self) -> Expr:
        """The log of the factors that depend on r."""
        return sympy.Add(self.exponent, *(p * sympy.log(base) for base, p in self.powers.items()))

    def _absorb(self, base: Expr, power: Expr) -> None:
        r, nonnegative = self.box.r, self.box.is_nonnegative
        if power.has(r):
            self._absorb(sympy.exp(power * sympy.log(base), evaluate=False), sympy.S.One)
        elif not base.has(r):
            # Left to itself, SymPy would work out 12**0.123456789 as an exact root.
            heavy = base.is_number and power.is_Rational and max(abs(power.p), power.q) > 24
            self.constant *= (
                sympy.exp(power * sympy.log(base), evaluate=False) if heavy else base**power
            )
        elif base in self.powers:
            self._record(base, power)
        elif isinstance(base, sympy.exp):
            self._absorb_exponent(power * base.exp)
        elif base.is_Pow and (power.is_Integer or nonnegative(base.base)):
            self._absorb(base.base, base.exp * power)
        elif base.is_Mul and (power.is_Integer or all(map(nonnegative, base.args))):
            for factor in base.args:
                self._absorb(factor, power)
        elif base.func in _SINH_COSH_POWERS and nonnegative(base.args[0]):
            above, below = _SINH_COSH_POWERS[base.func]
            self._record(sympy.sinh(base.args[0]), above * power)
            self._record(sympy.cosh(base.args[0]), below * power)
        elif base.is_Add and (split := self._split_sum(base, power)) is not None:
            self._absorb(split, power)
        else:
            self._record(base, power)

    def _record(self, base: Expr, power: Expr) -> None:
        total = sympy.expand_mul(self.powers.pop(base, 0) + power)
        if total != 0:
            self.powers[base] = total

    def _absorb_exponent(self, exponent: Expr) -> None:
        for term in sympy.Add.make_args(exponent):
            weight, varying = term.as_independent(self.box.r, as_Add=False)
            if isinstance(varying, sympy.log):
                self._absorb(varying.args[0], weight)
            elif varying.is_Add:
                for part in varying.args:
                    self._absorb_exponent(weight * part)
            elif term.has(self.box.r):
                self.exponent += term
            else:
                self.constant *= sympy.exp(term)

    def _split_sum(self, total: Expr, power: Expr) -> Expr | None:
        """The sum as a product of simpler bases, if it is one."""
        box = self.box
        if not box.is_nonnegative(power) and (hyperbolic := self._as_hyperbolic(total)) is not None:
            return hyperbolic
        if power.is_Integer and box.is_nonnegative(-total) and not box.is_nonnegative(total):
            return sympy.Mul(-1, -total, evaluate=False)
        low_powers = all(term.exp.is_Integer and term.exp < 13 for term in total.atoms(sympy.Pow))
        if low_powers and total.is_polynomial(box.r) and sympy.degree(total, box.r) > 1:
            split = sympy.factor(total)
        else:
            split = sympy.factor_terms(total, clear=False)
        parts = [factor.as_base_exp()[0] for factor in sympy.Mul.make_args(split)]
        is_real = power.is_Integer or all(map(box.is_nonnegative, parts))
        return split if is_real and not split.is_Add else None

    def _as_hyperbolic(self, total: Expr) -> Expr | None:
        """exp(a) +- exp(b) through cosh or sinh, for the product formulas to recognise."""
        for term in total.atoms(sympy.exp):
            weight = total.coeff(term)
            if len(total.args) == 3 and weight != 0 and weight == total.coeff(1 / term):
                return total - weight * term - weight / term + 2 * weight * sympy.cosh(term.exp)
        if len(total.args) != 2:
            return None
        first, second = (Product(self.box).times(term) for term in total.args)
        half = (first.exponent - second.exponent) / 2
        if first.powers or second.powers or half.is_polynomial(self.box.r):
            return None
        if not self.box.is_nonnegative(half):
            first, second, half = second, first, -half
        kind = {1: sympy.cosh, -1: sympy.sinh}.get(second.constant / first.constant)
        if kind is None:
            return None
        return 2 * first.constant * sympy.exp(second.exponent + half) * kind(half)
