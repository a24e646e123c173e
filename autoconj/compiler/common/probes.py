"""Probes, which give each symbol a test value, and SymPy expressions evaluated at them."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.precision import besselk, context
from autoconj.compiler.common.primitives import log_add_exp

Domains = Mapping[Symbol, Domain]
Probe = dict[Symbol, float]

_MAX_COMBINATIONS = 32  # Every case of five indicators; beyond that, a sample.
_DIFFERENCE_STEP = 1e-20  # Relative; the error of the difference is below every tolerance.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly, so no two symbols move alike.


def ordinary(domains: Domains) -> list[Probe]:
    """The starting values, then two sets around them in which no value is special."""
    probes = [{symbol: domain.typical for symbol, domain in domains.items()}]
    for side in (0, 1):
        probe = {}
        for index, (symbol, domain) in enumerate(domains.items()):
            end = domain.high if (index + side) % 2 else domain.low
            probe[symbol] = domain.towards(end, 1.2 + ((index + 1) * _GOLDEN + side / 3) % 1)
            if domain.is_data and symbol.name != "y" and not domain.is_latent:
                whole = 3.0 + 4 * side + index  # It may count trials.
                probe[symbol] = whole if domain.start is None else domain.start / (1.3 + side)
        if probe not in probes:
            probes.append(probe)
    return probes


def edges(domains: Domains) -> list[Probe]:
    """The starting values with each symbol but y at each of its marks, singly and together."""
    start = {symbol: domain.typical for symbol, domain in domains.items()}
    marks = {
        symbol: inside
        for symbol, d in domains.items()
        if symbol.name != "y" and (inside := [x for x in d.marks if d.low <= x <= d.high])
    }
    singly = [start | {symbol: value} for symbol, values in marks.items() for value in values]
    combinations: Any = itertools.product(*marks.values())
    if math.prod(map(len, marks.values())) > _MAX_COMBINATIONS:
        rng = np.random.default_rng(0)
        combinations = zip(*(rng.choice(x, _MAX_COMBINATIONS) for x in marks.values()), strict=True)
    together = [start | dict(zip(marks, map(float, x), strict=True)) for x in combinations]
    distinct = {tuple(probe.values()): probe for probe in (start, *singly, *together)}
    return list(distinct.values())[1:]


def all_settings(domains: Domains) -> list[Probe]:
    """The ordinary probes, then the edges."""
    return ordinary(domains) + edges(domains)


def extreme(domain: Domain, end: float, reach: float) -> float:
    """A value `reach` times nearer to a finite end of the range, or as far to an infinite one."""
    if math.isfinite(end):
        return domain.towards(end, reach)
    return math.copysign(reach * max(1.0, abs(domain.typical)), end)


def by_name(probe: Probe) -> dict[str, np.float64]:
    """A probe as emitted code takes it."""
    return {symbol.name: np.float64(value) for symbol, value in probe.items()}


def describe(probe: Probe, skip: str = "") -> str:
    """' at a = 1, b = 2' for a message; nothing if there are no values."""
    shown = ", ".join(f"{s.name} = {value:.6g}" for s, value in probe.items() if s.name != skip)
    return f" at {shown}" if shown else ""


class Precise:
    """Evaluates a SymPy expression term by term in mpmath, with `digits` digits."""

    def __init__(self, digits: int) -> None:
        self.mp = mp = context(digits)
        self._operations: dict[Any, Callable[..., Any]] = {
            sympy.Add: lambda *terms: mp.fsum(terms),
            sympy.Mul: lambda *factors: mp.fprod(factors),
            sympy.Pow: mp.power,
            sympy.Abs: abs,
            sympy.Max: max,
            sympy.Min: min,
            log_add_exp: lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b))),
            sympy.besselk: functools.partial(besselk, mp),
        }

    def of(self, expr: Expr, values: Mapping[Symbol, Any]) -> Any:
        """The value, or NaN where it is undefined."""
        try:
            return self._walk(expr, {s: self.mp.convert(value) for s, value in values.items()})
        except (ArithmeticError, ValueError, TypeError):
            return self.mp.nan

    def _walk(self, node: Expr, known: dict[Expr, Any]) -> Any:
        if node not in known:
            known[node] = self._evaluate(node, known)
        return known[node]

    def _evaluate(self, node: Expr, known: dict[Expr, Any]) -> Any:
        if node.is_Atom:
            return (
                self.mp.mpf(node.p) / node.q
                if node.is_Rational
                else self.mp.mpf(node.evalf(self.mp.dps))
            )
        if isinstance(node, sympy.Piecewise):
            return self._walk(branch_taken(node, lambda side: self._walk(side, known)), known)
        operation = self._operations.get(node.func) or getattr(self.mp, node.func.__name__, None)
        if operation is None:
            raise ArithmeticError(f"mpmath has no {node.func}")
        return operation(*(self._walk(arg, known) for arg in node.args))

    def log_and_mean(self, phi: Expr, probe: Probe, r: Symbol, radius: Any) -> list[Any]:
        """log phi and -phi'/phi at r = `radius`."""
        step = self.mp.mpf(radius) * _DIFFERENCE_STEP
        log, further = (self.mp.log(self.of(phi, probe | {r: x})) for x in (radius, radius + step))
        return [log, (log - further) / step]


def branch_taken(cases: sympy.Piecewise, value_of: Callable[[Expr], Any]) -> Expr:
    """The branch that applies, given a way to evaluate each side of a comparison."""
    for branch, test in cases.args:
        sides = {c: (value_of(c.lhs), value_of(c.rhs)) for c in test.atoms(sympy.Rel)}
        if test.xreplace({c: c.func(int(a > b) - int(a < b), 0) for c, (a, b) in sides.items()}):
            return branch
    return sympy.nan
