"""Rewrites a formula so that floating point keeps its digits, mostly by moving to logarithms.

The rules follow the shape of the formula and know no likelihood. Products become sums of logs,
sums pivot on their largest term, and differences go through expm1. The log of each factor is
taken by itself, which also keeps a complex log phi on one branch.
"""

from collections.abc import Callable, Iterable

import sympy
from sympy import Add, Expr, Mul, S, Symbol, exp, log

from autoconj.compiler.common import primitives as stable
from autoconj.compiler.common.primitives import AS_EXPONENTIALS

_GAMMAS = (sympy.gamma, sympy.factorial, sympy.binomial)
_WIDE_RANGING = (
    exp,
    sympy.erfc,
    sympy.besselk,
    sympy.cosh,
    sympy.sinh,
    sympy.sech,
    sympy.csch,
    *_GAMMAS,
)


class Rewriter:
    """Stable forms of expressions in which `variables` range widely and the rest is constant.

    `magnitude` gives |x|, and may know the sign of x from the parameters' bounds.
    """

    def __init__(
        self, variables: Iterable[Symbol], magnitude: Callable[[Expr], Expr] = abs
    ) -> None:
        self.variables, self._magnitude = tuple(variables), magnitude

    def log(self, x: Expr) -> Expr:
        """log x, for an x that is positive."""
        if isinstance(x, sympy.Piecewise):
            return _piecewise((self.log(piece), test) for piece, test in x.args)
        if x.is_Add:
            return self._log_of_sum(x)
        if x.is_Mul:
            return self._log_of_product(x)
        if isinstance(x, exp):
            return self.value(x.exp)
        if x.is_Pow and (not x.exp.is_even or self._is_positive(x.base)):
            return self._log_of_power(x.base, self.value(x.exp))
        if x.func in AS_EXPONENTIALS:
            return self.log(AS_EXPONENTIALS[x.func](*x.args))
        if x.func in _GAMMAS:
            return self._log_of_product(x)
        if isinstance(x, sympy.erfc):
            return self._log_erfc(self.value(x.args[0]))
        if isinstance(x, sympy.besselk):
            order, z = self._magnitude(self.value(x.args[0])), x.args[1]
            return stable.log_scaled_besselk(order, self.value(z**2)) + self._log_of_power(
                z, -order
            )
        return -S.Infinity if x == 0 else log(self.value(x))

    def value(self, x: Expr) -> Expr:
        """x itself."""
        if x.is_Atom or not isinstance(x, Expr):
            return x
        if isinstance(x, log):
            return self.log(x.args[0])
        if isinstance(x, sympy.Piecewise):
            return _piecewise((self.value(piece), test) for piece, test in x.args)
        if x.is_Add:
            return self._value_of_sum(x)
        if x.func in (sympy.sech, sympy.erfc, sympy.binomial, sympy.besselk):
            return exp(self.log(x))
        if x.func in (sympy.csch, sympy.coth):
            return 1 / (sympy.sinh if x.func == sympy.csch else sympy.tanh)(self.value(x.args[0]))
        if isinstance(x, sympy.factorial):
            return sympy.gamma(self.value(x.args[0]) + 1)
        if x.is_Mul and sum(map(self._is_wide, x.args)) > 1:
            weight, logarithm = self._weight_and_log(x)
            return weight * exp(logarithm)
        return x.func(*map(self.value, x.args))

    def _log_of_power(self, base: Expr, exponent: Expr) -> Expr:
        logarithm = self.log(base)
        # Multiplied through, a log of the variable can cancel exactly against another.
        if all(isinstance(t.as_coeff_Mul()[1], log) for t in Add.make_args(logarithm)):
            return Add(*(exponent * t for t in Add.make_args(logarithm)))
        return exponent * logarithm

    def _varies(self, x: Expr) -> bool:
        return x.has(*self.variables)

    def _is_positive(self, x: Expr) -> bool:
        if x.is_positive or x.func in (exp, sympy.erfc, sympy.sech, sympy.besselk, *_GAMMAS):
            return True
        if x.is_Pow:
            return not x.exp.is_integer or self._is_positive(x.base)
        if x.func in (sympy.erf, sympy.asinh, sympy.csch, sympy.coth, sympy.tanh):
            return self._is_positive(x.args[0])
        if x.is_Mul:
            return all(map(self._is_positive, x.args))
        difference = self._difference(x) if x.is_Add else None
        return difference is not None and bool((difference[0] - difference[1]).is_positive)

    def _is_wide(self, x: Expr) -> bool:
        """Whether x may overflow or underflow at ordinary arguments."""
        high_powers = (p for p in x.atoms(sympy.Pow) if not (p.exp.is_number and abs(p.exp) <= 4))
        return x.has(*_WIDE_RANGING) or any(True for _ in high_powers)

    def _weight_and_log(self, x: Expr) -> tuple[Expr, Expr]:
        """x as weight·exp(log), the weight holding the factors of unknown sign."""
        positive, others = self._split_signs(x)
        return Mul(*map(self.value, others)), self._log_of_factors(positive)

    def _split_signs(self, x: Expr) -> tuple[list[Expr], list[Expr]]:
        positive, others = [], []
        for factor in Mul.make_args(x):
            if self._is_positive(factor):
                positive.append(factor)
            elif factor.is_negative or (factor.is_Add and self._is_positive(-factor)):
                positive.append(-factor)
                others.append(S.NegativeOne)
            else:
                others.append(factor)
        return positive, others

    def _log_of_factors(self, factors: list[Expr]) -> Expr:
        """Exponents are summed before they are rewritten, so that their differences are seen."""
        exponent = Add(*(factor.exp for factor in factors if isinstance(factor, exp)))
        rest = [factor for factor in factors if not isinstance(factor, exp)]
        logs = [_log_gammas(x) if x.func in _GAMMAS else self.log(x) for x in rest]
        return self._pair_gammas(self.value(exponent) + self._cancel_logs(Add(*logs)))

    def _cancel_logs(self, x: Expr) -> Expr:
        """Drop each log of a variable whose coefficients add up to 0."""
        for logarithm in map(log, self.variables):
            terms = [term for term in Add.make_args(x) if logarithm in Mul.make_args(term)]
            if len(terms) > 1 and sympy.expand_mul(Add(*terms)) == 0:
                x -= Add(*terms)
        return x

    def _log_of_product(self, x: Expr) -> Expr:
        positive, others = self._split_signs(x)
        known, unknown = self._log_of_factors(positive), Mul(*others)
        weight, varying = unknown.as_independent(*self.variables, as_Add=False)
        if weight == 1 and not varying.is_Mul:
            return known + self.log(varying)
        base, power = varying.as_base_exp()
        if base.is_Add and power in (1, -1):
            return known + power * self._log_of_sum(Add(*(weight**power * t for t in base.args)))
        return known + log(Mul(*map(self.value, others)))

    def _log_of_sum(self, x: Expr) -> Expr:
        if (normal := self._log_of_error_functions(x)) is not None:
            return normal
        for sign in (1, -1):
            # 1 ∓ tanh is a logistic function.
            moved = x.replace(sympy.tanh, lambda z, s=sign: s - 2 * s / (1 + exp(2 * s * z)))
            if not moved.is_Add:
                return self.log(moved)
        if (difference := self._difference(x)) is not None:
            larger, smaller = difference
            return larger + log(-stable.expm1(smaller - larger))
        terms = self._terms(x)
        is_pair = len(terms) == 2 and not self._varies(x) and all(map(self._is_positive, terms))
        if len(terms) == 1 or not any(
            self._is_wide(t) and (is_pair or self._varies(t)) for t in terms
        ):
            constant, rest = x.as_independent(*self.variables, as_Add=True)
            if constant.is_positive and rest != 0:
                ratio = Add(*(self.value(term / constant) for term in Add.make_args(rest)))
                return log(self.value(constant)) + stable.log1p(ratio)
            return log(self._value_of_sum(x))
        weights, logs = zip(*map(self._weight_and_log, terms), strict=True)
        if weights != (1, 1):
            return stable.log_sum(
                *(part for pair in zip(weights, logs, strict=True) for part in pair)
            )
        for larger, smaller in (logs, logs[::-1]):
            if (larger - smaller).is_nonnegative:
                return larger + stable.log1p(exp(smaller - larger))
        return stable.log_add_exp(*logs)

    def _terms(self, x: Expr) -> list[Expr]:
        """The terms of a sum, with the constant ones joined."""
        if not self._varies(x):
            return list(x.args)
        constant, rest = x.as_independent(*self.variables, as_Add=True)
        return [term for term in (constant, *Add.make_args(rest)) if term != 0]

    def _difference(self, x: Expr) -> tuple[Expr, Expr] | None:
        """(log a, log b) if x is a − b for positive a and b that are not plain polynomials."""
        terms = self._terms(x)
        curved = self._is_wide(x) or any(p.base.is_Add for p in x.atoms(sympy.Pow))
        if len(terms) != 2 or not curved:
            return None
        (first, first_sign), (second, second_sign) = map(self._split_signs, terms)
        signs = (Mul(*first_sign), Mul(*second_sign))
        if signs not in ((1, -1), (-1, 1)):
            return None
        a, b = self._log_of_factors(first), self._log_of_factors(second)
        return (a, b) if signs[0] == 1 else (b, a)

    def _value_of_sum(self, x: Expr) -> Expr:
        difference = self._difference(x)
        if difference is not None:
            # Taking out the larger term, or a constant one, leaves nothing to overflow early.
            a, b = difference
            if (a - b).is_positive or not self._varies(a):
                return -exp(a) * stable.expm1(b - a)
            if (b - a).is_positive or not self._varies(b):
                return exp(b) * stable.expm1(a - b)
        return self._pair_gammas(Add(*map(self.value, x.args)))

    def _log_erfc(self, x: Expr) -> Expr:
        if x.is_nonnegative:
            return stable.log_erfcx(x) - x**2
        return log(2) + stable.log_ndtr(-sympy.sqrt(2) * x)

    def _log_of_error_functions(self, x: Expr) -> Expr | None:
        """k·(1 ± erf a) and k·(erf a − erf b): a tail and a slice of the normal law."""
        if not x.has(sympy.erf, sympy.erfc):
            return None
        x = x.replace(sympy.erfc, lambda z: 1 - sympy.erf(z))
        every = sorted(x.atoms(sympy.erf), key=sympy.default_sort_key)
        marks = {function: sympy.Dummy(real=True) for function in every}
        linear = x.xreplace(marks)
        # One that only occurs inside another's argument is no term of the sum.
        marks = {function: mark for function, mark in marks.items() if linear.has(mark)}
        weights = [linear.diff(mark) for mark in marks.values()]
        constant = linear.xreplace(dict.fromkeys(marks.values(), S.Zero))
        if any(weight.has(*marks.values()) for weight in weights):
            return None
        points = [self.value(function.args[0]) for function in marks]
        if len(points) == 1:
            for sign in (1, -1):
                if sympy.expand_mul(constant + sign * weights[0]) == 0:
                    return self.log(constant) + self._log_erfc(sign * points[0])
        if len(points) == 2 and weights[0] == weights[1]:  # SymPy writes −erf(−b) as erf(b).
            points[1], weights[1] = -points[1], -weights[1]
        if len(points) == 2 and constant == 0 and weights[0] + weights[1] == 0:
            high, low = points if weights[0].is_positive else points[::-1]
            scaled = (sympy.sqrt(2) * high, sympy.sqrt(2) * low)
            return self.log(2 * abs(weights[0])) + stable.log_ndtr_difference(*scaled)
        return None

    def _pair_gammas(self, x: Expr) -> Expr:
        """Join loggamma(a) − loggamma(b) where a and b may be huge but a − b is not."""
        weights = {
            term: weight
            for term, weight in x.as_coefficients_dict().items()
            if isinstance(term, sympy.loggamma)
        }
        latents = [symbol for symbol in self.variables if symbol.name != "y"]
        for top, bottom in ((a, b) for a in weights for b in weights):
            shift = sympy.expand_mul(top.args[0] - bottom.args[0])
            steady = shift.is_number or (self._varies(top) and not self._varies(shift))
            steady = steady or (top.has(*latents) and not shift.has(*latents))
            if steady and weights[top] > 0 and weights[top] == -weights[bottom]:
                ratio = stable.log_gamma_ratio(bottom.args[0], shift)
                if shift.is_negative:  # From the smaller, whose digits the larger may have lost.
                    ratio = -stable.log_gamma_ratio(top.args[0], -shift)
                return self._pair_gammas(x + weights[top] * (ratio - top + bottom))
        return x


def _log_gammas(x: Expr) -> Expr:
    if isinstance(x, sympy.binomial):
        n, k = x.args
        return sympy.loggamma(n + 1) - sympy.loggamma(k + 1) - sympy.loggamma(n - k + 1)
    return sympy.loggamma(x.args[0] + 1 if isinstance(x, sympy.factorial) else x.args[0])


def _piecewise(pieces: Iterable[tuple[Expr, Expr]]) -> Expr:
    return sympy.Piecewise(*pieces, evaluate=False)
