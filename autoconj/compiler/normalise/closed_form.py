"""Integrals over the half line that Euler's gamma and beta integrals give in closed form.

SymPy's `integrate` knows these too, but it can take seconds, and a result that depended on a
time limit would make the emitted code differ from one run to the next.
"""

import sympy
from sympy import Expr, Mul, S, Symbol, gamma

_MAX_TERMS = 24  # With more, quadrature is the shorter code.


def half_line_integral(integrand: Expr, x: Symbol) -> Expr | None:
    """The integral over x > 0, if every term is of a known kind and surely converges."""
    terms = _expanded(integrand, x)
    integrals = [_term_integral(term, x) for term in terms]
    return None if not terms or None in integrals else sympy.Add(*integrals)


def _expanded(expr: Expr, x: Symbol) -> list[Expr]:
    """Sums in x multiplied out; empty if they are too many."""
    if not expr.has(x):
        return [expr]
    if expr.is_Add:
        parts = [_expanded(term, x) for term in expr.args]
        return [term for part in parts for term in part] if all(parts) else []
    terms = [S.One]
    for factor in Mul.make_args(expr):
        choices = _expanded(factor, x) if factor.is_Add else [factor]
        terms = [term * choice for term in terms for choice in choices]
        if len(terms) > _MAX_TERMS:
            return []
    return terms


def _monomial(expr: Expr, x: Symbol) -> tuple[Expr, Expr] | None:
    """(k, p) if expr is k·x^p with k and p surely positive."""
    weight, rest = sympy.factor_terms(sympy.expand_power_base(expr)).as_independent(x, as_Add=False)
    base, power = sympy.powsimp(rest).as_base_exp()
    return (weight, power) if base == x and weight.is_positive and power.is_positive else None


def _term_integral(term: Expr, x: Symbol) -> Expr | None:
    weight, rest = term.as_independent(x, as_Add=False)
    order, exponent, others = S.One, S.Zero, []
    for factor in Mul.make_args(rest):
        base, power = factor.as_base_exp()
        if base == x:
            order += power
        elif base == sympy.E:
            exponent += power
        else:
            others.append((base, power))
    if not order.is_positive:
        return None
    if not others and (decay := _monomial(-exponent, x)):
        rate, power = decay
        return weight * gamma(order / power) / (power * rate ** (order / power))
    if len(others) != 1 or exponent != 0:
        return None
    base, power = others[0]
    if base.func in (sympy.sech, sympy.cosh):
        shape, slope = power if base.func == sympy.sech else -power, base.args[0] / x
        if order == 1 and shape.is_positive and slope.is_positive and not slope.has(x):
            return weight * _beta(shape / 2, S.Half) / (2 * slope)
    constant, growth = base.as_independent(x, as_Add=True)
    if constant.is_positive and (monomial := _monomial(growth / constant, x)):
        rate, degree = monomial
        first, second = order / degree, sympy.expand(-power - order / degree)
        if second.is_positive:
            return weight * constant**power * _beta(first, second) / (degree * rate**first)
    return None


def _beta(a: Expr, b: Expr) -> Expr:
    return gamma(a) * gamma(b) / gamma(a + b)
