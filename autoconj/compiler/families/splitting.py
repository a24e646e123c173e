"""Writes phi as Σ weight·exp(−delay·r)·piece(r), which exposes the atoms and jumps of its law."""

from itertools import pairwise, product
from typing import NamedTuple

import sympy
from sympy import Add, Expr, Mul, S, Symbol

from autoconj.compiler.families.grid import ParameterGrid

_MOST_TERMS = 64  # Multiplying out grows exponentially; beyond this, a product stays whole.
_EXPONENTIAL = (sympy.exp, sympy.cosh, sympy.sinh, sympy.sech, sympy.csch, sympy.tanh, sympy.coth)


class Term(NamedTuple):
    weight: Expr
    delay: Expr
    piece: Expr


def _slope(expr: Expr, r: Symbol) -> Expr:
    """The sum of the coefficients of those terms that are multiples of r."""
    parts = (term.as_independent(r, as_Add=False) for term in Add.make_args(sympy.expand_mul(expr)))
    return Add(*(weight for weight, varying in parts if varying == r))


def _own_delay(expr: Expr, r: Symbol) -> Expr:
    """The delay that the outermost function brings in; for an exponential, exactly."""
    if isinstance(expr, _EXPONENTIAL):
        return -_slope(expr.args[0], r)
    if isinstance(expr, (sympy.erf, sympy.erfc)):
        return _slope(expr.args[0] ** 2, r)
    if expr.is_Pow and not expr.base.has(r):
        return -_slope(expr.exp, r) * sympy.log(expr.base)
    return S.Zero


def has_delay(expr: Expr, r: Symbol) -> bool:
    """Whether some product in `expr` has a net delay. exp(r)·erfc(√r) has none."""
    factors = [x.args if x.is_Pow and x.base.has(r) else (x, 1) for x in Mul.make_args(expr)]
    if sympy.expand_mul(Add(*(power * _own_delay(base, r) for base, power in factors))) != 0:
        return True
    inner = (part for base, power in factors for part in (*base.args, S(power)))
    return any(has_delay(part, r) for part in inner if isinstance(part, Expr) and part.has(r))


def _merged(terms: list[Term]) -> list[Term]:
    weights: dict[tuple[Expr, Expr], Expr] = {}
    for weight, delay, piece in terms:
        weights[delay, piece] = weights.get((delay, piece), S.Zero) + weight
    return [Term(weight, *key) for key, weight in weights.items() if weight != 0]


def _multiplied(factors: list[list[Term]]) -> list[Term] | None:
    terms = [Term(S.One, S.Zero, S.One)]
    for factor in factors:
        pairs = product(terms, factor)
        terms = _merged([Term(a[0] * b[0], a[1] + b[1], a[2] * b[2]) for a, b in pairs])
        if len(terms) > _MOST_TERMS:
            return None
    return terms


def _is_mixture(total: Expr, r: Symbol) -> bool:
    """Whether a sum has only positive terms, and none that is a rising power of r."""
    powers = (term.as_independent(r, as_Add=False)[1].as_base_exp() for term in total.args)
    rises = any(base == r and exponent.is_positive for base, exponent in powers)
    return not rises and not any(term.could_extract_minus_sign() for term in total.args)


def split(expr: Expr, r: Symbol, mixtures: bool) -> list[Term]:
    """Multiply out the sums that hold a delay and, with `mixtures`, those of positive terms."""
    if not expr.has(r):
        return [Term(expr, S.Zero, S.One)]
    whole = [Term(S.One, S.Zero, expr)]
    delay = _own_delay(expr, r)
    if expr.is_Add:
        if has_delay(expr, r) or (mixtures and _is_mixture(expr, r)):
            return _merged([term for x in expr.args for term in split(x, r, mixtures)])
    elif expr.is_Mul:
        return _multiplied([split(x, r, mixtures) for x in expr.args]) or whole
    elif expr.is_Pow and not expr.exp.has(r):
        terms = split(expr.base, r, mixtures)
        if len(terms) == 1:
            weight, delay, piece = terms[0]
            return [Term(weight**expr.exp, delay * expr.exp, piece**expr.exp)]
        if expr.exp.is_Integer and 0 < expr.exp < _MOST_TERMS:
            return _multiplied([terms] * int(expr.exp)) or whole
    elif delay != 0:
        return _split_call(expr, delay, r, mixtures) or whole
    return whole


def _split_call(call: Expr, delay: Expr, r: Symbol, mixtures: bool) -> list[Term] | None:
    if call.is_Pow or isinstance(call, sympy.exp):
        rest = sympy.expand_mul(sympy.expand_mul(call.exp * sympy.log(call.base)) + delay * r)
        constant, varying = rest.as_independent(r, as_Add=True)
        return [Term(sympy.exp(constant), delay, sympy.exp(varying))]
    if isinstance(call, sympy.erfc):
        return [Term(S.One, delay, call * sympy.exp(delay * r))]
    if isinstance(call, (sympy.cosh, sympy.sinh)):
        return split(call.rewrite(sympy.exp), r, mixtures)
    return None


def are_transforms(terms: list[Term], grid: ParameterGrid) -> bool:
    """Whether every piece looks like the transform of a measure: positive, falling, log-convex."""
    mp = grid.precise.mp
    radii = [mp.mpf(10) ** k for k in range(-16, 17, 2)]
    for function in grid.functions([term.piece for term in terms]):
        for values in zip(*map(function, radii), strict=True):
            if not all(mp.im(value) == 0 and value > 0 for value in values):
                return False
            points = zip(radii, map(mp.log, values), strict=True)
            rises = [(b - a) / (y - x) for (x, a), (y, b) in pairwise(points)]
            if any(b < a - 1e-30 for a, b in pairwise([*rises, 0])):
                return False
    return True
