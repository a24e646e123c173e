"""Values at which a declaration is tried out, and its formulas in high precision."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import mpmath
import numpy as np
import sympy
from sympy import Expr, Symbol

from autoconj.compiler.monotone.domain import Domain

Domains = Mapping[Symbol, Domain]
Probe = dict[Symbol, float]

_GOLDEN = (math.sqrt(5) - 1) / 2


def ordinary(domains: Domains) -> list[Probe]:
    """The starting values, then two sets around them in which no value is special."""
    probes = [{symbol: domain.typical for symbol, domain in domains.items()}]
    for side in (0, 1):
        probe = {}
        for index, (symbol, domain) in enumerate(domains.items()):
            end = domain.high if (index + side) % 2 else domain.low
            probe[symbol] = domain.towards(end, 1.2 + ((index + 1) * _GOLDEN + side / 3) % 1)
            if domain.is_data and symbol.name != "y":
                probe[symbol] = 3.0 + 4 * side + index  # Whole, as it may count trials.
        if probe not in probes:
            probes.append(probe)
    return probes


def extreme(domains: Domains, reach: float = 1e6) -> list[Probe]:
    """One symbol at a time taken far towards each end of its range."""
    start = ordinary(domains)[0]
    return [
        {**start, symbol: domain.towards(end, reach) if math.isfinite(end) else far}
        for symbol, domain in domains.items()
        if not domain.is_fixed
        for end in (domain.low, domain.high)
        for far in [math.copysign(max(reach, abs(domain.typical)), end)]
    ]


def by_name(probe: Probe) -> dict[str, np.float64]:
    """A probe as emitted code takes it."""
    return {symbol.name: np.float64(value) for symbol, value in probe.items()}


def describe(probe: Probe, skip: str = "") -> str:
    """' at a = 1, b = 2' for a message; nothing if there are no values."""
    shown = ", ".join(f"{s.name} = {value:.6g}" for s, value in probe.items() if s.name != skip)
    return f" at {shown}" if shown else ""


def in_mpmath(expr: Expr, digits: int) -> Callable[[Mapping[Symbol, Any]], Any]:
    """The expression exactly as declared, in `digits` digits; NaN where it is undefined."""
    mp = mpmath.mp.clone()
    mp.dps = digits
    operations: dict[Any, Callable[..., Any]] = {
        sympy.Add: lambda *terms: mp.fsum(terms),
        sympy.Mul: lambda *factors: mp.fprod(factors),
        sympy.Pow: mp.power,
        sympy.Abs: abs,
        sympy.Max: max,
        sympy.Min: min,
    }
    constants = {atom: mp.mpf(atom.evalf(digits)._mpf_) for atom in expr.atoms() if atom.is_number}

    def holds(test: Any, known: dict) -> bool:
        signs = {
            c: int(mp.sign(walk(c.lhs, known) - walk(c.rhs, known))) for c in test.atoms(sympy.Rel)
        }
        return bool(test.xreplace({c: c.func(sign, 0) for c, sign in signs.items()}))

    def walk(node: Expr, known: dict) -> Any:
        if node not in known:
            if isinstance(node, sympy.Piecewise):
                return walk(next(value for value, test in node.args if holds(test, known)), known)
            operation = operations.get(node.func) or getattr(mp, node.func.__name__)
            known[node] = operation(*(walk(arg, known) for arg in node.args))
        return known[node]

    def evaluate(values: Mapping[Symbol, Any]) -> Any:
        try:
            return walk(expr, constants | {s: mp.convert(value) for s, value in values.items()})
        except (ArithmeticError, ValueError, TypeError):
            return mp.nan

    evaluate.context = mp  # type: ignore[attr-defined]
    return evaluate
