"""Keeps a branch that is not taken from spoiling gradients.

Emitted code evaluates every branch of a `Piecewise`. If one holds log(k) and a row with k < 0 takes
another, the value is right, but the gradient has 0·NaN in it.
"""

from collections.abc import Collection

import sympy
from sympy import Basic, Expr, Piecewise, Symbol


def with_guarded_branches(expr: Expr, data: Collection[Symbol]) -> Expr:
    """`expr`, where each function of the data that may fail is 1 outside its own branch."""

    def guard_branches(cases: Piecewise) -> Expr:
        def guarded(node: Basic, index: int) -> Basic:
            if node.is_Atom or not isinstance(node, Expr | sympy.Tuple):
                return node
            is_of_data = bool(node.free_symbols) and node.free_symbols <= set(data)
            if isinstance(node, Expr) and is_of_data and _may_fail(node):
                values = [node if k == index else 1 for k in range(len(tests))]
                return Piecewise(*zip(values, tests, strict=True), evaluate=False)
            args = tuple(guarded(arg, index) for arg in node.args)
            return node if args == node.args else node.func(*args)

        tests = [test for _, test in cases.args]
        values = [guarded(value, index) for index, (value, _) in enumerate(cases.args)]
        return Piecewise(*zip(values, tests, strict=True), evaluate=False)

    return expr.replace(lambda node: isinstance(node, Piecewise), guard_branches)


def _may_fail(node: Basic) -> bool:
    has_root = any(not (p.exp.is_Integer and p.exp > 0) for p in node.atoms(sympy.Pow))
    return has_root or node.has(sympy.log, sympy.gamma, sympy.loggamma)
