"""What the later stages need of a declaration: its trees, its symbols and their ranges.

SymPy simplifies by the signs that it is told, so this decides from the formula as typed what it
may be told, and at which values the result must be checked.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sympy import Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.probes import Probe, by_name
from autoconj.compiler.syntax.declaration import Declaration
from autoconj.compiler.syntax.parse import naming_errors
from autoconj.compiler.syntax.symbols import OTHER_LATENT, make_domains, make_symbols
from autoconj.compiler.syntax.tree import Node, read_tree
from autoconj.compiler.syntax.typed import TypedDensity, Values, evaluate
from autoconj.gp.parameters import Param
from autoconj.likelihood.row_checks import example_outcomes
from autoconj.likelihood.supports import CONTINUOUS

LATENTS = (0.3, -2.0, 1.7)  # On both sides of 0, where no common link has saturated.


@dataclass(frozen=True)
class Reading:
    """A declaration, read. It is hashable, so that compilations can be cached by it.

    `trees` has the formulas by the names in `Declaration`. With `zero_one`, they were typed for
    labels 0 and 1, and have (y + 1)/2 in the place of y. A reading that is not `strict` takes the
    declaration as format version 1 did, which only a saved result may ask for.

    The compiler works on one latent at a time, which it calls f. The others have ranges, as known
    quantities do.
    """

    declaration: Declaration
    trees: tuple[tuple[str, Node], ...]
    ranges: tuple[tuple[Symbol, Domain], ...]
    zero_one: bool = False
    strict: bool = True

    @property
    def domains(self) -> dict[Symbol, Domain]:
        return dict(self.ranges)

    @property
    def latent(self) -> str:
        """The name of the latent that is being worked on."""
        return self.declaration.conditional or self.declaration.latents[0]

    @property
    def other_latents(self) -> list[Symbol]:
        return [symbol for symbol, domain in self.ranges if domain.is_latent]

    @functools.cached_property
    def symbols(self) -> dict[str, Symbol]:
        own = make_symbols({}, latents=[self.latent])
        return own | {symbol.name: symbol for symbol in self.domains}

    @property
    def variables(self) -> tuple[Symbol, Symbol, Symbol]:
        """The symbols r, y and f."""
        return self.symbols["r"], self.symbols["y"], self.symbols[self.latent]

    @property
    def examples(self) -> np.ndarray:
        """A few ordinary values of y."""
        declaration = self.declaration
        return example_outcomes(declaration.support, declaration.levels, declaration.ends)

    @functools.cached_property
    def typed(self) -> TypedDensity:
        parts = dict(self.trees)
        if "log_density" in parts:
            return TypedDensity(parts["log_density"])
        phi = parts["phi"].substitute("r", Node("power", (parts["h"], Node("number", text="2"))))
        logs = (Node("log", (x,)) for x in (parts.get("C"), phi) if x is not None)
        tilt = Node("product", (parts["g"], Node("symbol", text=self.declaration.latents[0])))
        return TypedDensity(Node("sum", (tilt, *logs)))

    @property
    def compared(self) -> set[str]:
        """The names of the symbols that take part in a condition."""
        return {name for jump in self.typed.jumps for name in jump.symbols()}

    @property
    def known(self) -> list[Symbol]:
        return [self.symbols[name] for name, _ in self.declaration.known]

    @functools.cached_property
    def typical(self) -> dict[str, float]:
        """An ordinary value for each symbol, whatever the parameters start at."""
        ranges = self.without_starts().ranges
        return {"r": 1.0, self.latent: LATENTS[0]} | {
            symbol.name: d.typical for symbol, d in ranges
        }

    def with_domains(self, domains: Mapping[Symbol, Domain]) -> "Reading":
        return replace(self, ranges=tuple((self.domains | dict(domains)).items()))

    def given_others(self, latent: str) -> "Reading":
        """The same density, as a likelihood of this latent alone."""
        domains = {self.symbols[self.latent]: OTHER_LATENT} | self.domains
        ranges = sorted(domains.items(), key=lambda item: item[1].is_latent)
        declaration = replace(self.declaration, conditional=latent)
        kept = tuple((symbol, domain) for symbol, domain in ranges if symbol.name != latent)
        return replace(self, declaration=declaration, ranges=kept)

    def without_starts(self) -> "Reading":
        free = {s: d for s, d in self.ranges if not (d.is_fixed or d.is_data)}
        return self.with_domains({s: replace(d, start=None) for s, d in free.items()})

    def narrowed(self, bounds: Mapping[str, tuple[float, float]]) -> "Reading":
        """The reading with the named symbols kept within these bounds."""
        domains = {}
        for name, (low, high) in bounds.items():
            domain = self.domains[self.symbols[name]]
            if domain.is_fixed:
                continue
            low, high = max(domain.low, low), min(domain.high, high)
            if domain.start is not None and not low <= domain.start <= high:
                raise ValueError(
                    f"{name} starts at {domain.start:g}, but its formula can be evaluated "
                    f"accurately only from {low:g} to {high:g}. Start it there, or write the "
                    "formula another way."
                )
            domains[self.symbols[name]] = replace(domain, low=low, high=high)
        return self.with_domains(domains)

    def log_densities(self, changes: Values, outcomes: Iterable[Any] | None = None) -> np.ndarray:
        """The typed log density, (outcomes, `LATENTS`), with these changes to typical values."""
        if outcomes is None:
            outcomes = self.examples[:3]
        points = ({**self.typical, **changes, "y": y} for y in outcomes)
        return np.array(
            [[float(self.typed(x | {self.latent: f})) for f in LATENTS] for x in points]
        )

    def is_defined(self, probe: Probe) -> bool:
        """Whether the formula as typed is finite for some y, with the rest at these values."""
        return bool(_finite_cases(self, by_name(probe)).any())

    def outcomes(self, values: Values) -> list[float]:
        """The y to try where the rest has these values: 0, and each side of every condition."""
        domain = self.domains[self.symbols["y"]]
        points = self.examples.tolist()
        if self.declaration.levels is None:
            thresholds = self.typed.thresholds(
                "y", {**values, self.latent: LATENTS[0]}, corners=True
            )
            points = [-1.7, 0.0, *points[:2], *domain.around(thresholds)]
        excluded = self.declaration.ends if self.declaration.support in CONTINUOUS else ()
        inside = (y for y in dict.fromkeys(points) if domain.low <= y <= domain.high)
        return [y for y in inside if y not in excluded]


def read(declaration: Declaration, params: Mapping[str, Param]) -> Reading:
    """The plain reading, in which every known quantity is positive. `examine` corrects it."""
    support, ends, latents = declaration.support, declaration.ends, declaration.latents
    signed = "positive" if support == "bounded" and ends[0] >= 0 else support
    symbols = make_symbols(params, dict(declaration.known), signed, latents)
    domains = make_domains(symbols, params, support, ends, latents)
    trees = []
    for part, text in declaration.formulas.items():
        with naming_errors(Declaration.title(part), text):
            trees.append((part, read_tree(text, symbols)))
    return Reading(declaration, tuple(trees), tuple(domains.items()), strict=False)


def examine(reading: Reading) -> Reading:
    """The strict reading, with known quantities from 0 unless they have to be negative."""
    reading = replace(reading, strict=True)
    if reading.declaration.support == "binary" and _is_for_zero_and_one(reading):
        label = read_tree("(y + 1)/2", "y")
        trees = tuple((part, tree.substitute("y", label)) for part, tree in reading.trees)
        reading = replace(reading, trees=trees, zero_one=True)
    unused = {symbol.name for symbol in reading.known} - reading.typed.tree.symbols()
    for symbol in (symbol for symbol in reading.known if symbol.name not in unused):
        reading = reading.with_domains({symbol: _defined_domain(reading, symbol)})
    return with_lowest_known(reading, dict.fromkeys(unused, -math.inf))


def with_lowest_known(reading: Reading, lowest: Mapping[str, float]) -> Reading:
    """The reading with new lower bounds on known quantities, and signs and marks to match."""
    ranges, typical, compared = [], reading.typical, reading.compared
    used = reading.typed.tree.symbols()
    for symbol, domain in reading.ranges:
        name, domain = symbol.name, replace(domain, low=lowest.get(symbol.name, domain.low))
        marks = domain.around(reading.typed.thresholds(name, typical, corners=True))
        if domain.is_latent:
            marks += [-1.5, 0.0, 1.5]
        elif domain.is_data and name != "y":
            # An indicator is 0 or 1, and a formula may differ between small and large negatives.
            marks += [0.0, 1.0, -0.4, -3.0]
            symbol = _with_sign(name, domain, can_be_zero=name in compared)
        elif name != "y":
            # A parameter with the default bounds is never 0, but any other may sit on a bound.
            is_scale = (domain.low, domain.high) == (0, math.inf)
            marks = [mark for mark in (0.0, *marks) if mark or not is_scale]
            if name in compared and not is_scale and 0 in (domain.low, domain.high):
                symbol = _with_sign(name, domain, can_be_zero=True)
        ranges.append((symbol, replace(domain, marks=tuple(dict.fromkeys(marks * (name in used))))))
    return replace(reading, ranges=tuple(ranges))


def _with_sign(name: str, domain: Domain, can_be_zero: bool) -> Symbol:
    """A formula is continuous at 0 in a symbol that no condition tests, so 0 may be ignored."""
    if domain.low >= 0:
        return Symbol(name, real=True, **{"nonnegative" if can_be_zero else "positive": True})
    return Symbol(name, real=True) if can_be_zero else Symbol(name, real=True, nonzero=True)


def negative_bounds(reading: Reading, symbol: Symbol) -> list[float]:
    """Lower bounds to try for a known quantity: none, then the point where the formula fails."""
    if reading.domains[symbol].low < 0:
        return []
    usual = _finite_cases(reading, {})

    def is_defined(value: float) -> bool:
        return bool(np.all(~np.isnan(reading.log_densities({symbol.name: value}))[usual]))

    good, bad = -1e-3, -1e3
    if not (is_defined(good) or is_defined(-1.0)):
        return []
    if is_defined(bad) or not is_defined(good):
        return [-math.inf]
    for _ in range(36):  # which leaves an error below the six decimals that are kept
        middle = (good + bad) / 2
        good, bad = (middle, bad) if is_defined(middle) else (good, middle)
    return [-math.inf, round(good, 6)]


def _finite_cases(reading: Reading, changes: Values) -> np.ndarray:
    return np.isfinite(reading.log_densities(changes)).all(axis=1)


def _defined_domain(reading: Reading, symbol: Symbol) -> Domain:
    """A known quantity is tried at 1 and above, unless the formula is undefined there."""
    domain = reading.domains[symbol]
    if all(_finite_cases(reading, {symbol.name: x}).any() for x in (1.0, 7.0)):
        return domain
    for start in (1.0, 0.3, -1.0):
        if _finite_cases(reading, {symbol.name: start}).any():
            return replace(domain, start=start, low=0.0 if start > 0 else -math.inf)
    return domain


def _is_for_zero_and_one(reading: Reading) -> bool:
    """Whether a binary formula is a law for labels 0 and 1, and not for -1 and 1."""
    parts, values = dict(reading.trees), reading.typical

    def masses(label: float) -> list[np.ndarray]:
        """The masses at each f; and again with the factor that an omitted C may supply."""
        at = {**values, "y": label}
        logs = reading.log_densities({}, [label])[0]
        if "h" not in parts or "C" in parts:
            return [np.exp(logs)]
        b, a_plus_b = (
            np.float64(evaluate(parts["h"], {**at, reading.latent: f})) for f in (0.0, 1.0)
        )
        return [np.exp(logs), np.exp(logs + float(evaluate(parts["g"], at)) * b / (a_plus_b - b))]

    def is_law(first: Any, second: Any) -> bool:
        totals = np.add(first, second)
        return bool(np.any(np.ptp(totals, axis=1) < 1e-9 * totals[:, 0]))

    with np.errstate(all="ignore"):
        minus, zero, one = map(masses, (-1.0, 0.0, 1.0))
        ignores_sign = np.array_equal(minus, one) and not np.array_equal(zero, one)
        return not is_law(minus, one) and (is_law(zero, one) or ignores_sign)
