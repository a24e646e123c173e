"""Where a log density may be symmetric in f, and its formula on one side of that point."""

from collections.abc import Iterator
from itertools import combinations

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.monotone.intervals import Box

_MAX_CANDIDATES = 10  # Each costs a symbolic split; the likeliest come first.


def candidate_residuals(density: Expr, f: Symbol) -> list[Expr]:
    """Expressions linear in f whose zeros the formula singles out, then the points between."""
    centres: dict[Expr, Expr] = {}
    for linear in _linear_parts(density, f):
        factors = sympy.Mul.make_args(sympy.factor_terms(sympy.expand_mul(linear)))
        h = sympy.Mul(*(x for x in factors if x.has(f) or not (x.is_number or x.is_positive)))
        # Write y - f and 1 - y*f, but f on its own.
        h = -h if h.is_Add and not h.diff(f).could_extract_minus_sign() else h
        centres.setdefault(sympy.expand_mul(-h.subs(f, 0) / h.diff(f)), h)
    for first, second in combinations(list(centres), 2):
        middle = (first + second) / 2
        centres.setdefault(middle, middle - f)
    return list(centres.values())[:_MAX_CANDIDATES] or [f]


def _degree(node: sympy.Basic, f: Symbol) -> int | None:
    """The degree in f, of a polynomial whose degree is at most 2."""
    if not (isinstance(node, Expr) and node.is_polynomial(f)):
        return None
    return next((k for k in range(3) if node.diff(f, k + 1) == 0), None)


def _linear_parts(node: sympy.Basic, f: Symbol) -> Iterator[Expr]:
    degree = _degree(node, f)
    if degree == 1:
        yield node
    elif degree == 2:
        yield sympy.cancel(-node.diff(f).subs(f, 0) / node.diff(f, 2)) - f
    elif node.has(f):
        for first, second in combinations(_competing_terms(node, f), 2):
            if _degree(first - second, f) == 1:
                yield first - second
        for part in node.args:
            if not (node.is_Add and _degree(part, f) == 1):
                yield from _linear_parts(part, f)


def _competing_terms(node: sympy.Basic, f: Symbol) -> list[Expr]:
    """Quantities that trade places at a centre: the arguments of Max, or the logs of terms."""
    if isinstance(node, sympy.Max | sympy.Min | sympy.Rel):
        return list(node.args)
    if not (node.is_Add and node.has(sympy.exp)):
        return []
    constant, varying = node.as_independent(f, as_Add=True)
    logs = []
    for term in (*sympy.Add.make_args(varying), *([constant] if constant != 0 else [])):
        weight, core = term.as_independent(f, as_Add=False)
        logs.append(sympy.expand_log(sympy.log(abs(weight)) + sympy.log(core)))
    return logs if all(_degree(log, f) in (0, 1) for log in logs) else []


def one_side(node: sympy.Basic, f: Symbol, position: Expr, box: Box) -> Expr:
    """The formula at f = `position`, with each choice of branch that r > 0 settles."""
    if not node.has(f):
        return node
    if _degree(node, f) is not None:
        moved = sympy.expand(node.xreplace({f: position}))
        if any(x.base.is_Add and x.exp.is_negative for x in moved.atoms(sympy.Pow)):
            # Expanding does not cancel a slope that is a sum against its own reciprocal.
            moved = min(moved, sympy.cancel(moved), key=sympy.count_ops)
        return sympy.factor_terms(moved, clear=False)
    parts = [one_side(part, f, position, box) for part in node.args]

    def sign(value: Expr) -> int | None:
        value = sympy.factor_terms(sympy.expand_mul(value))
        if not value.has(box.r):
            return None
        return 1 if box.is_nonnegative(value) else -1 if box.is_nonnegative(-value) else None

    if isinstance(node, sympy.Abs | sympy.sign) and (known := sign(parts[0])):
        return known * parts[0] if isinstance(node, sympy.Abs) else sympy.Integer(known)
    if isinstance(node, sympy.Rel) and (known := sign(parts[0] - parts[1])):
        return node.func(known, 0)
    is_choice = isinstance(node, sympy.Max | sympy.Min) and len(parts) == 2
    if is_choice and (known := sign(parts[0] - parts[1])):
        return parts[(known > 0) != isinstance(node, sympy.Max)]
    if isinstance(node, sympy.exp):
        return sympy.exp(sympy.expand_mul(parts[0]))
    return _as_one_fraction(node.func(*parts)) if node.is_Add else node.func(*parts)


def _as_one_fraction(total: Expr) -> Expr:
    """1 - 1/(1 + exp(-x)) and 1 + tanh(x) are products in disguise."""
    if not (total.is_Add and total.has(sympy.exp, sympy.tanh)) or total.has(sympy.log):
        return total
    numerator, denominator = total.rewrite(sympy.tanh, sympy.exp).as_numer_denom()
    if not denominator.has(sympy.Add):
        return total
    numerator = sympy.factor_terms(sympy.expand_mul(numerator))
    return total if numerator.has(sympy.Add) else numerator / denominator
