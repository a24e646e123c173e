"""Evaluates formulas in high precision, at parameter values spread over their domains."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.probes import Precise

_DIGITS = 60  # Enough to tell two formulas apart at r = 1e-14.
_SWITCHES = (sympy.Max, sympy.Min, sympy.Abs, sympy.sign, sympy.Piecewise)
Values = dict[Symbol, float]


def _spread(domain: Domain, reach: float) -> tuple[float, float]:
    if domain.is_fixed:
        # A fixed value can be replaced later, so nothing may rest on a coincidence at that value.
        return domain.low * (1 - 0.01 / reach), domain.low * (1 + 0.01 / reach)
    return domain.towards(domain.low, reach), domain.towards(domain.high, reach)


class ParameterGrid:
    """Points at which to try a claim about phi. The first has no two symbols alike."""

    def __init__(self, phi: Expr, r: Symbol, domains: Mapping[Symbol, Domain]) -> None:
        self.r, self.precise = r, Precise(_DIGITS)
        symbols = sorted(phi.free_symbols - {r}, key=str)
        generic = {x: _spread(domains[x], 1.7 + 0.31 * i)[1] for i, x in enumerate(symbols)}
        # Only a switch can make a formula change its kind far from where it was tried.
        reaches = (7.3, 1e3, 1e6) if phi.has(*_SWITCHES) else (7.3,)
        values = ((x, end) for x in symbols for far in reaches for end in _spread(domains[x], far))
        moved = [generic | {x: value} for x, value in values]
        self.points: list[Values] = [generic, *moved]

    def functions(self, formulas: Sequence[Expr]) -> Iterator[Callable[[Any], list[Any]]]:
        """For each point, a function from r to the formulas' values."""

        def at(point: Values, r: Any) -> list[Any]:
            return [self.precise.of(formula, point | {self.r: r}) for formula in formulas]

        return (partial(at, point) for point in self.points)

    def value(self, constant: Expr) -> float:
        """An expression free of r, at the first point."""
        return float(constant.evalf(20, subs=self.points[0]))
