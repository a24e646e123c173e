"""Recovers the parts in one latent, with plain symbols in place of what the others contribute.

The algebra would expand (y − f)² or log(1 + exp(s)), and then fail to see terms cancel. A symbol
that is only a scale also moves into h, which leaves phi free of the other latents.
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
    f, support = reading.variables[2], reading.declaration.support
    if not reading.other_latents:
        return recover(density, reading.symbols, reading.domains, support, f.name)
    # The parts must match to 22 digits, which a constant that was found by quadrature lacks.
    constant, varying = density.as_independent(f, as_Add=True)
    stand_ins = _StandIns(reading)
    plain = stand_ins.for_distances(varying)
    # Symbols for links hide how those are related, which the symmetry may rest on.
    for attempt in dict.fromkeys([stand_ins.for_links(plain), plain]):
        domains = reading.domains | dict.fromkeys(stand_ins.symbols.values(), _POSITIVE)
        found = recover(attempt, reading.symbols, domains, support, f.name)
        if isinstance(found, Parts):
            phi, h, g, factor = map(stand_ins.restored, astuple(found))
            return Parts(phi, h, g, factor * sympy.exp(constant))
    return found


class _StandIns:
    """Positive symbols for expressions in the other latents."""

    def __init__(self, reading: Reading) -> None:
        (_, self.y, self.f), self.others = reading.variables, reading.other_latents
        self.symbols: dict[Expr, Symbol] = {}

    def for_distances(self, density: Expr) -> Expr:
        """Replace each distance that is free of f, and the rest of a sum that has f in a log."""

        def replaced(node: Expr) -> Expr:
            inner = node.args[0]
            if not (inner.is_Add and inner.has(*self.others)):
                return node
            if isinstance(node, sympy.log):
                rest, varying = inner.as_independent(self.f, as_Add=True)
                is_size = varying != 0 and rest.is_Add and rest.is_positive
                return sympy.log(self._named(rest) + varying) if is_size else node
            power = node.exp if node.is_Pow else 1
            return node if inner.has(self.f) else self._named(abs(inner)) ** power

        return density.replace(
            lambda x: isinstance(x, sympy.Abs | sympy.log) or (x.is_Pow and x.exp.is_even), replaced
        )

    def for_links(self, density: Expr) -> Expr:
        """Replace each positive function of the others, such as exp(s) or softplus(s)."""
        changes = {}
        for node in sorted(density.atoms(sympy.Add, sympy.Function), key=str):
            if node.has(self.f, self.y) or not (node.has(*self.others) and node.is_positive):
                continue
            is_exp = isinstance(node, sympy.exp)
            power, base = node.exp.as_coeff_Mul() if is_exp else (1, node)
            changes[node] = self._named(sympy.exp(base) if is_exp else base) ** power
        return density.xreplace(changes)

    def restored(self, expr: Expr) -> Expr:
        for size, symbol in reversed(self.symbols.items()):  # A later one may hold an earlier one.
            expr = expr.xreplace({symbol: size})
        return expr

    def _named(self, size: Expr) -> Symbol:
        return self.symbols.setdefault(size, Symbol(f"({size})", positive=True))
