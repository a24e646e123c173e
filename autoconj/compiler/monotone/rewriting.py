"""Other ways to write an expression, for the calculus to try. Each is an identity on r > 0."""

import itertools
from collections.abc import Iterator

import sympy
from sympy import Expr, Symbol

_MAX_OPERATIONS = 150  # Expanding a larger expression would use up the proof's time.


def cases(expression: Expr, r: Symbol) -> list[Expr]:
    """The expression with each branch of each Piecewise in r in turn; empty if it has none."""
    for node in sympy.preorder_traversal(expression):
        if isinstance(node, sympy.Piecewise) and node.has(r):
            branches = (expression.xreplace({node: piece}) for piece, _ in node.args)
            return [case for branch in branches for case in cases(branch, r) or [branch]]
    return []


def compositions(expression: Expr, r: Symbol) -> Iterator[tuple[Expr, Expr]]:
    """Pairs (inner, outer) such that the expression is outer with inner in place of r."""
    x = sympy.Dummy(positive=True)
    nodes = [node for node in sympy.postorder_traversal(expression) if node.has(r)]
    for inner in dict.fromkeys(reversed(nodes[:-1])):
        if inner == r or not isinstance(inner, Expr) or inner.is_Mul:
            continue
        shift, varying = inner.as_independent(r, as_Add=True)
        weight, core = varying.as_independent(r, as_Add=False)
        if core.is_Pow and core.base == r and shift == 0 and not core.exp.has(r):
            outer = expression.xreplace({r: x ** (1 / core.exp)})
        else:
            outer = expression.xreplace({inner: x}).xreplace({core: (x - shift) / weight})
        if not outer.has(r):
            yield inner, outer.xreplace({x: r})


def rearrangements(expression: Expr, r: Symbol) -> Iterator[Expr]:
    """Forms in which terms may cancel: over one denominator, multiplied out, partial fractions."""
    if not expression.has(sympy.Add) or sympy.count_ops(expression) > _MAX_OPERATIONS:
        return
    if any(power.exp.is_Rational and abs(power.exp) > 12 for power in expression.atoms(sympy.Pow)):
        return
    numerator, denominator = sympy.fraction(sympy.together(expression))
    yield sympy.factor_terms(sympy.expand_mul(numerator)) / denominator
    if expression.is_rational_function(r):
        if expression.free_symbols == {r}:
            yield sympy.apart(expression, r)
    elif expression.is_Mul:
        choices = itertools.product(*map(sympy.Add.make_args, expression.args))
        yield sympy.Add(*(sympy.Mul(*factors) for factors in choices))


def end_value(expression: Expr, r: Symbol, end: Expr) -> Expr:
    """The limit as r goes to 0 or infinity where substitution gives it, else NaN."""
    if expression == r:
        return end
    if not expression.has(r):
        return expression
    parts = [end_value(argument, r, end) for argument in expression.args]
    if expression.is_Mul and any(part.is_infinite for part in parts):
        # Infinity times a parameter is left to its assumptions, and must come out as one sign.
        parts = [part if part.is_infinite else sympy.sign(part) for part in parts]
    value = expression.func(*parts)
    settled = value in (sympy.oo, -sympy.oo) or not value.has(sympy.oo, -sympy.oo, sympy.zoo)
    open_power = expression.is_Pow and parts[0] == 0 and not parts[1].is_positive
    return value if settled and not open_power and not value.has(sympy.AccumBounds) else sympy.nan
