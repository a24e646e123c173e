"""How a formula behaves for large q = √(r + offset), which fixes the arguments of its family."""

from typing import NamedTuple

import sympy
from sympy import Add, Expr, S, Symbol

from autoconj.compiler.families.grid import ParameterGrid

_HYPERBOLIC = {sympy.cosh: 1, sympy.sinh: 1, sympy.sech: -1, sympy.csch: -1}


class Growth(NamedTuple):
    """A constant times exp(rate·q)·q**power."""

    rate: Expr
    power: Expr

    def raised(self, exponent: Expr) -> "Growth":
        return Growth(exponent * self.rate, exponent * self.power)


def _as_power_of_line(base: Expr, r: Symbol) -> tuple[Expr, Expr, int] | None:
    """(k, offset, degree) such that base is k·(r + offset)**degree, if it is such a power."""
    if (
        not base.has(r)
        or not base.is_polynomial(r)
        or any(abs(p.exp) > 8 for p in _powers(base, r))
    ):
        return None
    leading, following, *lower = sympy.Poly(base, r).all_coeffs()
    degree = len(lower) + 1
    return leading, sympy.factor_terms(following / (degree * leading)), degree


def _powers(expr: Expr, r: Symbol) -> list[sympy.Pow]:
    return sorted((p for p in expr.atoms(sympy.Pow) if p.base.has(r)), key=sympy.default_sort_key)


def offsets(phi: Expr, r: Symbol) -> list[Expr]:
    """The offsets for which phi might be a simple function of √(r + offset)."""
    bases = [p.base for p in _powers(phi, r)] + [x.args[0] for x in phi.atoms(sympy.log)]
    lines = filter(None, (_as_power_of_line(base, r) for base in bases))
    return list(dict.fromkeys(offset for _, offset, _ in lines))


def in_root(phi: Expr, r: Symbol, offset: Expr, q: Symbol) -> Expr:
    """phi as a function of q = √(r + offset)."""
    if line := _as_power_of_line(phi, r):
        k, own_offset, degree = line
        if sympy.expand(own_offset - offset) == 0:
            return k * q ** (2 * degree)
    if phi == r:
        return q**2 - offset
    return phi.func(*(in_root(x, r, offset, q) for x in phi.args)) if phi.has(r) else phi


def _product(growths: list[Growth]) -> Growth:
    return Growth(Add(*(x.rate for x in growths)), Add(*(x.power for x in growths)))


def _of_exponential(exponent: Expr, q: Symbol, grid: ParameterGrid) -> Growth:
    growths = []
    for term in Add.make_args(sympy.expand_mul(exponent)):
        weight, varying = term.as_independent(q, as_Add=False)
        if varying == q:
            growths.append(Growth(weight, S.Zero))
        elif isinstance(varying, sympy.log):
            growths.append(growth(varying.args[0], q, grid).raised(weight))
    return _product(growths)


def growth(expr: Expr, q: Symbol, grid: ParameterGrid) -> Growth:
    """A guess at the growth of `expr`: parts that fit no family count as constants."""
    if expr == q or not expr.has(q):
        return Growth(S.Zero, S.One if expr == q else S.Zero)
    if expr.is_Mul:
        return _product([growth(factor, q, grid) for factor in expr.args])
    if expr.is_Add:
        terms = [growth(term, q, grid) for term in expr.args]
        return max(terms, key=lambda term: tuple(map(grid.value, term)))
    if expr.is_Pow and not expr.exp.has(q):
        return growth(expr.base, q, grid).raised(expr.exp)
    if expr.is_Pow or isinstance(expr, sympy.exp):
        return _of_exponential(expr.exp * sympy.log(expr.base), q, grid)
    slope = _of_exponential(expr.args[-1], q, grid).rate
    if expr.func in _HYPERBOLIC:
        return Growth(_HYPERBOLIC[expr.func] * abs(slope), S.Zero)
    if isinstance(expr, sympy.besselk):
        return Growth(-slope, -S.Half)
    return Growth(S.Zero, S.Zero)


def slopes(expr: Expr, q: Symbol, grid: ParameterGrid) -> list[Expr]:
    """Each |k| for which exp(k·q), or a hyperbolic function of k·q, occurs in `expr`."""
    calls = sorted(expr.atoms(sympy.exp, *_HYPERBOLIC), key=sympy.default_sort_key)
    rates = (abs(_of_exponential(call.args[0], q, grid).rate) for call in calls)
    return [rate for rate in dict.fromkeys(rates) if rate != 0]
