"""Recovers the parts in one latent, with plain symbols in place of what the others contribute.

The algebra would expand (y − f)² or log(1 + exp(s)), and then fail to see terms cancel.
"""

import math
from dataclasses import astuple

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.form.recover import Parts, recover
from autoconj.compiler.syntax.reading import Reading

_POSITIVE = Domain(0.0, math.inf, start=0.7, is_data=True)


def recover_given_others(density: Expr, reading: Reading) -> Parts | str:
    """The parts in the reading's latent, or the reason why there are none."""
    f, others = reading.variables[2], reading.other_latents
    symbols: dict[Expr, Symbol] = {}

    def named(size: Expr) -> Symbol:
        return symbols.setdefault(size, Symbol(f"({size})", positive=True))

    def hidden(node: Expr) -> Expr:
        """A distance that is free of f, or the positive rest of a sum that has f in a log."""
        inner = node.args[0]
        if not (inner.is_Add and inner.has(*others)):
            return node
        if isinstance(node, sympy.log):
            rest, varying = inner.as_independent(f, as_Add=True)
            is_size = varying != 0 and rest.is_Add and rest.is_positive
            return sympy.log(named(rest) + varying) if is_size else node
        return node if inner.has(f) else named(abs(inner)) ** (node.exp if node.is_Pow else 1)

    # The parts must match to 22 digits, which a constant that was found by quadrature lacks.
    constant, varying = density.as_independent(f, as_Add=True) if others else (0, density)
    varying = varying.replace(
        lambda x: isinstance(x, sympy.Abs | sympy.log) or (x.is_Pow and x.exp.is_even), hidden
    )
    domains = reading.domains | dict.fromkeys(symbols.values(), _POSITIVE)
    found = recover(varying, reading.symbols, domains, reading.declaration.support, f.name)
    if isinstance(found, str):
        return found
    parts = astuple(found)
    for size, symbol in reversed(symbols.items()):  # A later one may hold an earlier one.
        parts = tuple(part.xreplace({symbol: size}) for part in parts)
    return Parts(*parts[:3], parts[3] * sympy.exp(constant))
