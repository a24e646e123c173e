"""From an ordinary log density in y and f, find the parts of p = C * exp(g*f) * phi(h**2).

Such a log density is linear in f plus a function that is even about the zero of h. So each place
where the formula suggests a centre is tried, and the two sides are compared: their difference
gives g, and what is left gives phi. Parts are accepted only once they match the density in high
precision, so a slip in the algebra can lose an augmentation but never change the model.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from itertools import product

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.probes import edges, ordinary
from autoconj.compiler.common.time_limit import within
from autoconj.compiler.form.centres import candidate_residuals, one_side
from autoconj.compiler.monotone.intervals import Box
from autoconj.compiler.monotone.product import Product
from autoconj.compiler.monotone.rewriting import end_value
from autoconj.compiler.monotone.taylor import coefficients, without_hyperbolics

_SECONDS = 8.0  # Leaves room for Bessel functions, which are slow in mpmath.
# From the centre: not round, so that no coincidence hides a skew, near or far.
_DISTANCES = (0.0013, 0.071, 0.63, 1.9, 7.3, 41.0, 930.0, 1.1e5)
_TOLERANCE = Decimal("1e-22")  # Passes only an identity, yet leaves digits for cancellation.
_ROUNDING = Decimal("1e-9")  # Far above what rounding the points to float64 can do.


@dataclass(frozen=True)
class Parts:
    """p(y|f) = C * exp(g*f) * phi(h**2), with phi written in r."""

    phi: Expr
    h: Expr
    g: Expr
    C: Expr


def recover(
    log_density: Expr,
    symbols: Mapping[str, Symbol],
    domains: Mapping[Symbol, Domain],
    support: str,
    latent: str = "f",
) -> Parts | str:
    """The parts, or the reason why there are none. Whether phi is monotone is left to `certify`."""
    found = within(_SECONDS, _Recovery(symbols, domains, support, latent).parts, log_density)
    return found or "the search for g, h and phi ran out of time; declare them if you know them"


def _quick_form(expression: Expr) -> Expr:
    """mpmath's besselk is ten times slower at a whole order than within the tolerance of one."""
    nudge = sympy.Rational(1, 10**28)
    nudged = expression.replace(sympy.besselk, lambda order, z: sympy.besselk(order + nudge, z))
    return without_hyperbolics(nudged)


class _Recovery:
    def __init__(
        self,
        symbols: Mapping[str, Symbol],
        domains: Mapping[Symbol, Domain],
        support: str,
        latent: str,
    ) -> None:
        self.r, self.y, self.f = symbols["r"], symbols["y"], symbols[latent]
        self.domains, self.is_binary = domains, support == "binary"
        self.box = Box(self.r, {s: (domain.low, domain.high) for s, domain in domains.items()})
        self._values: dict[tuple, Decimal | None] = {}

    def parts(self, density: Expr) -> Parts | str:
        for node in sympy.preorder_traversal(density):
            is_split = isinstance(node, sympy.Piecewise) and node.has(self.f)
            if is_split and not any(test.has(self.f) for _, test in node.args):
                return self._by_cases(density, node)
        if density.diff(self.f, 2) == 0 and density.is_polynomial(self.f):
            return f"the log density has no curvature in {self.f}"
        residuals = [self._with_labels(h) for h in candidate_residuals(density, self.f)]
        for h in (h for h in residuals if not self._is_lopsided(density, h)):
            for parts in self._candidate_parts(density, h):
                if self._matches(density, parts):
                    return parts
        tried = ", ".join(f"{h} = 0" for h in residuals[:4])
        return (
            f"an augmentation needs the log density to be symmetric in {self.f} about some point, "
            f"apart from a term linear in {self.f}, and this one is lopsided (tried: {tried})"
        )

    def _is_lopsided(self, density: Expr, h: Expr) -> bool:
        """Whether the odd part about h = 0 is plainly not linear: a test that saves the algebra."""
        f, values = self.f, ordinary(self.domains)[-1]
        varying = _quick_form(density.as_independent(f, as_Add=True)[1])
        a, b = (self._value(part, values | {f: 0.0}) for part in (h.diff(f), h.subs(f, 0)))
        if not a or b is None:
            return False
        points = ((step - float(b)) / float(a) for step in (0.63, -0.63, 1.89, -1.89))
        found = [v for x in points if (v := self._value(varying, values | {f: x})) is not None]
        if len(found) < 4:
            return False
        bend = 3 * (found[0] - found[1]) - (found[2] - found[3])
        return abs(bend) > _ROUNDING * (1 + max(map(abs, found)))

    def _by_cases(self, density: Expr, cases: sympy.Piecewise) -> Parts | str:
        """A formula for each kind of y gives parts for each kind of y."""
        found: list[tuple[Parts, sympy.Basic]] = []
        for piece, test in cases.args:
            parts = self.parts(density.xreplace({cases: piece}))
            if isinstance(parts, str):
                return parts
            found.append((parts, test))

        def joined(values: Iterator[Expr]) -> Expr:
            return sympy.Piecewise(*zip(values, (test for _, test in found), strict=True))

        phi, g, constant = (
            joined(getattr(p, name) for p, _ in found) for name in ("phi", "g", "C")
        )
        slope = joined(p.h.diff(self.f) for p, _ in found)
        return Parts(
            phi, slope * self.f + joined(p.h.subs(self.f, 0) for p, _ in found), g, constant
        )

    def _candidate_parts(self, density: Expr, h: Expr) -> Iterator[Parts]:
        """Guesses at the parts for this h, the tidiest first."""
        root = sympy.sqrt(self.r)
        free, varying = density.as_independent(self.f, as_Add=True)
        slope, offset = h.diff(self.f), h.subs(self.f, 0)
        sides = [
            self._with_labels(one_side(varying, self.f, (side - offset) / slope, self.box))
            for side in (root, -root)
        ]
        above, below = (Product(self.box).times(sympy.exp(side, evaluate=False)) for side in sides)
        from_exponents = sympy.expand_mul((above.exponent - below.exponent) / (2 * root))
        from_values = ((sides[0] - sides[1]) / 2).subs(self.r, 1)
        tilts = dict.fromkeys((from_exponents, sympy.S.Zero, from_values))
        # Proofs ignore conditions, so a scale that differs by row is best moved into h.
        by_row = [
            x for x in sympy.Mul(*above.factors).atoms(sympy.Piecewise) if not x.has(self.r, self.y)
        ]
        for tilt, moved in product(tilts, [by_row, []] if by_row else [[]]):
            if not tilt.has(self.r):
                even = replace(above, exponent=sympy.expand_mul(above.exponent - tilt * root))
                even, scale = self._without_scales(even, moved)
                phi, constant = self._scaled_to_one(even)
                g = self._with_labels(sympy.factor_terms(tilt * slope))
                constant = sympy.powsimp(sympy.exp(free + tilt * offset) * constant, combine="exp")
                yield Parts(phi, h / scale, g, constant)

    def _with_labels(self, expression: Expr) -> Expr:
        """Use y**2 = 1 for binary y."""
        if not self.is_binary:
            return expression
        return expression.xreplace({abs(self.y): sympy.S.One}).replace(
            lambda node: node.is_Pow and node.base == self.y and node.exp.is_Integer,
            lambda node: self.y ** (node.exp % 2),
        )

    def _without_scales(self, even: Product, cases: list[Expr]) -> tuple[Product, Expr]:
        """Move into h each positive symbol, and each of `cases`, that only rescales r."""
        scale, stand_in = sympy.S.One, sympy.Dummy(positive=True)
        symbols = [x for x in sympy.Mul(*even.factors).free_symbols - {self.r} if x.is_positive]
        for size in (*sorted(cases, key=str), *sorted(symbols, key=str)):
            symbol = size if size.is_Symbol else stand_in
            factors = sympy.Mul(*even.factors).xreplace({size: symbol})
            for power in (2, 1, -2, -1) if factors.has(symbol) else ():
                stretched = factors.xreplace({self.r: self.r * symbol**power})
                trial = Product(self.box, even.constant).times(stretched)
                if not trial.expression.has(stand_in) and not sympy.Mul(*trial.factors).has(symbol):
                    even, scale = trial, scale * sympy.sqrt(size**power)
                    break
        return even, scale

    def _scaled_to_one(self, even: Product) -> tuple[Expr, Expr]:
        """phi and its constant, with factors that start from 1 so that large ones never cancel."""
        start = end_value(even.exponent, self.r, sympy.S.Zero)
        start = sympy.S.Zero if start.has(sympy.nan, sympy.oo, -sympy.oo) else start
        constant = even.constant * sympy.exp(start)
        powers: dict[Expr, Expr] = {}
        for base, power in even.powers.items():
            lead, rest = base.as_independent(self.r, as_Add=True)
            if lead.is_positive and not power.is_number:
                base, constant = 1 + rest / lead, constant * lead**power
            powers[base] = powers.get(base, 0) + power
        exponent = sympy.factor_terms(even.exponent - start, clear=False)
        return sympy.Mul(*replace(even, exponent=exponent, powers=powers).factors), constant

    def _matches(self, density: Expr, parts: Parts) -> bool:
        """Compare on both sides of the centre, near and far, for several y and parameters."""
        f, slope, offset = self.f, parts.h.diff(self.f), parts.h.subs(self.f, 0)
        log = partial(sympy.log, evaluate=False)
        log_phi = log(parts.phi.xreplace({self.r: parts.h**2}))
        free, varying = (-density).as_independent(f, as_Add=True)
        terms = [_quick_form(x) for x in (varying, free, parts.g * f, log(parts.C), log_phi)]
        compared = 0
        for number, values in enumerate(self._settings(density)):
            a, b = (self._value(part, values | {f: 0.0}) for part in (slope, offset))
            if not a or b is None:
                continue
            for distance, side in product(_DISTANCES[number % 2 :: 2], (1, -1)):
                point = values | {f: (side * distance - float(b)) / float(a)}
                found = [v for term in terms if (v := self._value(term, point)) is not None]
                if len(found) == len(terms):
                    if abs(sum(found, Decimal(0))) > _TOLERANCE * (1 + max(abs(v) for v in found)):
                        return False
                    compared += 1
                elif distance < 10 and None not in (self._value(term, point) for term in terms[:2]):
                    return False  # The density is defined here and the parts are not.
        return compared >= len(_DISTANCES)

    def _settings(self, density: Expr) -> Iterator[dict[Symbol, float]]:
        """Values for y and the rest, in general position: a start of 1/2 may hide a skew."""
        observed = self.domains[self.y]
        for probe in ordinary(self.domains):
            for end in (observed.low, observed.high):
                yield probe | {self.y: observed.towards(end, 2.9)}
            yield probe
        if density.has(sympy.Piecewise, sympy.sign):
            yield from edges(self.domains)
            yield from (probe | {self.y: y} for y in observed.marks if y or not self.y.is_nonzero)

    def _value(self, expression: Expr, values: Mapping[Symbol, float]) -> Decimal | None:
        # Special functions are slow, and most sit in C, which is the same at every f.
        key = (expression, *(values[s] for s in sorted(expression.free_symbols, key=str)))
        if key not in self._values:
            try:
                value = coefficients(expression, self.f, values, 1, 64)[0]
            except ArithmeticError:
                value = Decimal("NaN")
            self._values[key] = value if value.is_finite() else None
        return self._values[key]
