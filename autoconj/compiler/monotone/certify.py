"""Decide whether phi is completely monotone: by proof, by counter-example, or numerically."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice, product
from typing import Any

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common import probes
from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.probes import Domains, Probe
from autoconj.compiler.common.time_limit import one_thread_at_a_time, within
from autoconj.compiler.monotone.calculus import Proof, describe, prove
from autoconj.compiler.monotone.intervals import Box, exact
from autoconj.compiler.monotone.narrowing import Ranges, widen
from autoconj.compiler.monotone.search import ORDER, Failure, Search
from autoconj.compiler.syntax.parse import parse
from autoconj.compiler.syntax.symbols import checked_params, make_domains, make_symbols
from autoconj.errors import NotCompletelyMonotone
from autoconj.gp.parameters import ParamLike
from autoconj.likelihood.certificate import Certificate

_PROOF_SECONDS = 1.5  # For each attempt; a search follows if it runs out.
_SEARCH_SECONDS = 2.0  # Of CPU, at the starting values; as much again over the other values.
_POINTS, _PROBE_POINTS = 150, 30  # Grid sizes that fit the search's time.
_MAX_CORNERS = 8  # Every corner of three parameters.


@one_thread_at_a_time
def check_monotone(phi: str | Expr, params: Mapping[str, ParamLike] | None = None) -> Certificate:
    """Decide whether phi(r) is completely monotone, over the bounds of its parameters.

    Args:
        phi: A formula in `r` and the parameters.
        params: For each name, a value or a `Param`. One with no upper bound may have its range
            narrowed to where the proof holds.

    Returns:
        A `Certificate`. `status` is "proved", "refuted" (see `order` and `point`) or "numerical",
        `steps` gives the evidence, and `bounds` has the ranges that the verdict covers.

    Examples:
        >>> import autoconj
        >>> certificate = autoconj.check_monotone("exp(-r**a)", {"a": 0.5})
        >>> certificate.status, certificate.bounds
        ('proved', {'a': (0.0, 1.0)})
    """
    checked = checked_params(params)
    symbols = make_symbols(checked)
    parsed = parse(phi, symbols, "phi")
    if parsed.has(symbols["f"]):
        raise ValueError("phi must not contain f: write it in r, which stands for h**2.")
    return certify(parsed, symbols["r"], make_domains(symbols, checked))


def require_monotone(phi: Expr, r: Symbol, domains: Domains) -> Certificate:
    """The certificate of phi, or `NotCompletelyMonotone` if it is refuted."""
    certificate = certify(phi, r, domains)
    if certificate.status == "refuted":
        verdict = ". ".join(step.rstrip(".") for step in certificate.steps)
        raise NotCompletelyMonotone(f"phi = {phi} is not completely monotone: {verdict}")
    return certificate


def certify(phi: Expr, r: Symbol, domains: Domains) -> Certificate:
    """The certificate of phi for r > 0, with each other symbol anywhere in its domain."""
    phi, domains = _with_constants(phi, domains)
    declared = {symbol: (domain.low, domain.high) for symbol, domain in domains.items()}

    if (proof := _prove(phi, r, declared)) is not None:
        return _proved(proof, declared, domains)
    narrowed = _narrowed(phi, r, domains)
    # Bounds that the user chose are never overridden; the default (0, inf) is no choice.
    if narrowed is not None and all(
        math.isinf(high) or narrowed.bounds[symbol.name] == (low, high)
        for symbol, (low, high) in declared.items()
        if symbol.name in narrowed.bounds
    ):
        return narrowed
    start = {symbol: domain.typical for symbol, domain in domains.items()}
    search = Search(phi, r, start, time.thread_time() + _SEARCH_SECONDS)
    if (failure := search.run(_POINTS)) is not None:
        return _refuted(failure, start)
    return _tested(phi, r, domains, search.tested, narrowed)


def _with_constants(phi: Expr, domains: Domains) -> tuple[Expr, Domains]:
    """Put in the fixed values that are small halves, and keep the domains that phi still needs.

    Any other fixed value or float stays a symbol with a one-point range, which is exact and keeps
    SymPy away from huge powers.
    """
    kept: dict[Symbol, Domain] = {}
    for number in phi.atoms(sympy.Float):
        symbol = Symbol(f"({float(number)!r})", real=True)
        phi, kept[symbol] = phi.xreplace({number: symbol}), Domain(float(number), float(number))
    for symbol, domain in {**domains, **kept}.items():
        if domain.is_fixed and 0 < abs(domain.low) <= 12 and 2 * domain.low % 1 == 0:
            phi = phi.xreplace({symbol: sympy.Rational(exact(domain.low))})
        kept[symbol] = (
            replace(domain, start=domain.low, is_data=True) if domain.is_fixed else domain
        )
    return phi, {symbol: domain for symbol, domain in kept.items() if phi.has(symbol)}


def _prove(phi: Expr, r: Symbol, ranges: Ranges) -> Proof | None:
    return within(_PROOF_SECONDS, prove, phi, Box(r, ranges))


def _proved(proof: Proof, ranges: Ranges, domains: Domains) -> Certificate:
    steps = describe(proof)
    if named := {symbol: ends for symbol, ends in ranges.items() if symbol.name.isidentifier()}:
        steps.append(f"Every step holds for {_ranges_text(named)}")
    return Certificate("proved", steps=tuple(steps), bounds=_parameter_bounds(ranges, domains))


def _narrowed(phi: Expr, r: Symbol, domains: Domains) -> Certificate | None:
    """A proof over a smaller range of the parameters that includes their starting values."""
    movable = {s: d for s, d in domains.items() if d.start is not None and not d.is_data}
    ranges = {s: (d.typical,) * 2 if s in movable else (d.low, d.high) for s, d in domains.items()}
    at_start = _prove(phi, r, ranges) if movable else None
    if at_start is None:
        return None
    needed = {c for rule in at_start.values() for c in rule.conditions if c.has(*movable)}
    ranges = widen(ranges, movable, list(needed), r)
    if any(ranges[s][0] == ranges[s][1] for s in movable) or not (proof := _prove(phi, r, ranges)):
        return None
    certificate = _proved(proof, ranges, domains)
    note = "The proof does not reach the declared bounds, so learning keeps to these narrower ones"
    return replace(certificate, steps=(*certificate.steps, note))


def _refuted(failure: Failure, values: Probe, *advice: str) -> Certificate:
    named = {symbol.name: value for symbol, value in values.items()}
    setting = ", ".join(f"{name} = {value:.6g}" for name, value in named.items())
    finding = f"With {setting}: {failure.finding}" if named else failure.finding
    return Certificate("refuted", failure.order, failure.point, (finding, *advice), values=named)


def _tested(
    phi: Expr, r: Symbol, domains: Domains, points: list[float], narrowed: Certificate | None
) -> Certificate:
    """Search over the domains too, once the starting values have passed."""
    if not points:
        raise ValueError(
            f"phi = {phi} could be neither proved completely monotone nor evaluated in high "
            "precision. Write it with fewer or more elementary functions."
        )
    deadline = time.thread_time() + _SEARCH_SECONDS
    passed = []
    for values in _probes(phi, domains):
        search = Search(phi, r, values, deadline)
        if (failure := search.run(_PROBE_POINTS)) is not None:
            return _refuted(failure, values, _remedy(values, domains, narrowed))
        passed += [values] * bool(search.tested)
    steps = [
        "No proof was found, so this is a test and not a proof",
        f"Derivatives up to order {ORDER} have the right signs, and are log-convex in the order, "
        f"at {len(points)} points from r = {min(points):.3g} to {max(points):.3g}, "
        "with 50 digits or more",
    ]
    if passed:
        spans = {s: (min(v[s] for v in passed), max(v[s] for v in passed)) for s in domains}
        steps.append(
            f"So too on a coarser grid at {len(passed)} other settings, with {_ranges_text(spans)}"
        )
    declared = {symbol: (domain.low, domain.high) for symbol, domain in domains.items()}
    return Certificate("numerical", steps=tuple(steps), bounds=_parameter_bounds(declared, domains))


def _probes(phi: Expr, domains: Domains) -> Iterator[Probe]:
    """Settings that move one symbol at a time towards its ends, and the corners."""
    start = {symbol: domain.typical for symbol, domain in domains.items()}

    def ends(reach: float) -> dict[Symbol, list[float]]:
        return {s: [d.towards(end, reach) for end in (d.low, d.high)] for s, d in domains.items()}

    def singly(reach: float) -> list[Probe]:
        return [start | {symbol: value} for symbol, pair in ends(reach).items() for value in pair]

    corners = islice(product(*ends(1e3).values()), _MAX_CORNERS)
    together = [dict(zip(domains, corner, strict=True)) for corner in corners]
    # Each side of a condition may be another function altogether.
    cases = probes.edges(domains) if phi.has(sympy.Piecewise, sympy.sign) else []
    seen = [start]
    for values in (*cases, *singly(4), *singly(1e3), *together, *singly(1.5)):
        if values not in seen:
            seen.append(values)
            yield values


def _remedy(values: Probe, domains: Domains, narrowed: Certificate | None) -> str:
    moved = [symbol for symbol, value in values.items() if value != domains[symbol].typical]
    names = " and ".join(symbol.name for symbol in moved)
    if all(domains[symbol].is_data for symbol in moved):
        return f"phi must be completely monotone for every value that {names} can take"
    advice = (
        f"phi passes at the starting values, but learning could take {names} there. "
        "Pass Param(value, bounds=(low, high)) with narrower bounds, or Param(value, fixed=True)"
    )
    if narrowed is None:
        return advice
    return f"{advice}. There is a proof for {_ranges_text(narrowed.bounds)}"


def _parameter_bounds(ranges: Ranges, domains: Domains) -> dict[str, tuple[float, float]]:
    return {symbol.name: ends for symbol, ends in ranges.items() if not domains[symbol].is_data}


def _ranges_text(ranges: Mapping[Any, tuple[float, float]]) -> str:
    return ", ".join(
        f"{name} = {low:.6g}" if low == high else f"{name} in ({low:.6g}, {high:.6g})"
        for name, (low, high) in ranges.items()
    )
