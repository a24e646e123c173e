"""Finds where a rewritten log phi still cancels near r = 0 or r = ∞, and puts a series there.

Near 0 the danger is a root or a log of r that the parts have and the whole has not, as in
log(1 + √r) − √r: the derivatives then cancel. Near ∞ it is a leading term that cancels.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Add, Expr, S, Symbol, Tuple

from autoconj.compiler.common import probes
from autoconj.compiler.common.codegen import Code
from autoconj.compiler.common.primitives import magnitude, polynomial, reach, switch
from autoconj.compiler.common.probes import Domains
from autoconj.compiler.monotone.intervals import Box
from autoconj.compiler.stable.coefficients import Coefficient, Coefficients, NoSeries
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.series import Expansion, Series
from autoconj.likelihood import special

TINY = Code("special.TINY", positive=True)

_U = sympy.Dummy("u", positive=True)
_C = sympy.Dummy("c", positive=True)
_SMOOTH = Fraction(3)  # A root beyond this order matters to no low derivative.
_LEADING_ORDERS = 6  # Twice the orders that cancellation can affect.
_FEWEST_TERMS = 5  # Judging a series' reach takes its first three terms and its last two.

# (terms, relative truncation error), by (for cumulants, coefficients depend on parameters).
# Coefficients that depend on parameters are code, and code costs compile time.
_LENGTHS = {
    (False, False): (12, 1e-13),
    (False, True): (8, 1e-13),
    (True, False): (32, 1e-19),
    (True, True): (14, 1e-15),
}


class _Substitution(NamedTuple):
    """A node as a function of u = scale·x^power, which falls to 0 at the end in question."""

    expr: Expr
    scale: Expr
    power: Expr


class _LeadingOrders(NamedTuple):
    """A node's short series, and the lowest non-smooth order in it and in its arguments."""

    series: Series
    lowest: Fraction
    lowest_of_parts: Fraction


class Stabiliser:
    """Makes stable forms of log phi. `steps` collects the code for their series' coefficients."""

    def __init__(
        self, r: Symbol, domains: Domains, steps: Mapping[Symbol, Expr] | None = None
    ) -> None:
        self.r, self.probe = r, probes.ordinary(domains)[-1]
        self._box = Box(r, {symbol: (d.low, d.high) for symbol, d in domains.items()})
        self.steps = dict(steps or {})
        self._leading = functools.cache(self._leading_orders)
        self._series = functools.cache(self._truncated_series)

    def log_phi(self, phi: Expr, for_cumulants: bool = False) -> Expr:
        return self._stabilised(self._log(phi, self.r), self.r, for_cumulants)

    def log_phi_of(self, phi: Expr, h: Expr) -> Expr:
        """log phi(h²). Taken in |h|, it seldom needs a root or a series."""
        logarithm = self._stabilised(self._log(phi.xreplace({self.r: _C**2}), _C), _C, False)
        squared = logarithm.xreplace({_C**2: h**2})
        return logarithm.xreplace({_C: magnitude(h) + TINY}) if squared.has(_C) else squared

    def _log(self, phi: Expr, x: Symbol) -> Expr:
        def size(order: Expr) -> Expr:
            return next((x for x in (order, -order) if self._box.is_nonnegative(x)), abs(order))

        return Rewriter([x], size).log(phi)

    def _stabilised(self, node: Expr, x: Symbol, long: bool) -> Expr:
        if node.is_Atom or not node.has(x):
            return node
        if node.is_Add:
            return self._stabilised_sum(node, x, long)
        direct = node.func(*(self._stabilised(arg, x, long) for arg in node.args))
        return self._with_needed_series(node, direct, x, long) if isinstance(node, Expr) else direct

    def _stabilised_sum(self, node: Expr, x: Symbol, long: bool) -> Expr:
        """Terms that cancel among few parameters are stabilised first: their series are simpler."""
        direct = {term: self._stabilised(term, x, long) for term in node.args}
        for at_infinity in (False, True):
            for by_symbols in (True, False):
                groups = defaultdict(list)
                for term in direct:
                    if term.has(x) and self._can_cancel(term, x, at_infinity):
                        groups[frozenset(term.free_symbols) if by_symbols else None].append(term)
                for terms in groups.values():
                    if len(terms) > 1 and self._needs_series(
                        Add(*terms, evaluate=False), x, at_infinity
                    ):
                        constants = [term for term in direct if not term.has(x)]
                        if self._vanishes(Add(*terms, *constants, evaluate=False), x, at_infinity):
                            terms += constants
                        whole, joined = Add(*terms, evaluate=False), Add(*map(direct.pop, terms))
                        direct[whole] = self._with_series(whole, joined, x, at_infinity, long)
        total = Add(*direct.values())
        if len(direct) == len(node.args) and self._needs_series(node, x, True):
            return self._with_series(node, total, x, True, long)
        return total

    def _with_needed_series(self, node: Expr, direct: Expr, x: Symbol, long: bool) -> Expr:
        for at_infinity in (False, True):
            if self._needs_series(node, x, at_infinity):
                direct = self._with_series(node, direct, x, at_infinity, long)
        return direct

    def _leading_orders(self, node: Expr, x: Symbol, at_infinity: bool) -> _LeadingOrders | None:
        """The first few orders of the node, if it has a series."""
        change = _best_substitution(node, x, at_infinity)
        try:
            expansion = Expansion(change.expr, _U, _LEADING_ORDERS, Coefficients(self.probe))
            whole = expansion.of(change.expr)
            parts = [expansion.of(_substituted(arg, x, change)) for arg in node.args if arg.has(x)]
        except NoSeries:
            return None
        orders = [_lowest_order(expansion, series, at_infinity) for series in (whole, *parts)]
        return _LeadingOrders(whole, orders[0], min(orders[1:], default=orders[0]))

    def _can_cancel(self, term: Expr, x: Symbol, at_infinity: bool) -> bool:
        leading = self._leading(term, x, at_infinity)
        return leading is not None and (at_infinity or leading.lowest < _SMOOTH)

    def _vanishes(self, node: Expr, x: Symbol, at_infinity: bool) -> bool:
        leading = self._leading(node, x, at_infinity)
        return leading is not None and leading.series.start > 0

    def _needs_series(self, node: Expr, x: Symbol, at_infinity: bool) -> bool:
        leading = self._leading(node, x, at_infinity)
        if leading is None or node.is_Pow:
            return False
        series, smoother = leading.series, leading.lowest > leading.lowest_of_parts
        if not at_infinity:
            return smoother
        if node.is_Add:
            return smoother or (series.cancelled and not series.log.value)
        if node.is_Mul:
            return smoother and series.start == 0
        return series.cancelled and not isinstance(node, sympy.log)

    def _truncated_series(self, expr: Expr, long: bool) -> tuple[Expr, Expr] | None:
        """The series in u, and the u below which it holds."""
        varying = any(
            arg.has(_U) and arg.free_symbols != {_U}
            for f in expr.atoms(sympy.Function, sympy.Pow)
            for arg in f.args
        )
        count, tolerance = _LENGTHS[long, varying]
        orders, most = count // 2 + 3, 2 * count + 12
        while True:
            # Only a series that is long enough may leave its steps behind.
            steps = dict(self.steps)
            expansion = Expansion(expr, _U, orders, Coefficients(self.probe, steps))
            series = expansion.of(expr)
            powers = expansion.powers(series)
            constant = powers.pop(Fraction(0), expansion.ring.zero)
            if len(powers) >= (count if orders < most else _FEWEST_TERMS):
                self.steps.update(steps)
                kept = dict(list(powers.items())[:count])
                terms = [constant.expr, series.log.expr * sympy.log(_U), *_polynomials(kept)]
                return Add(*terms), _reach(kept, tolerance)
            if orders == most:
                return None
            orders = min(orders * (count + 1) // max(len(powers), 1) + 2, most)

    def _with_series(
        self, node: Expr, direct: Expr, x: Symbol, at_infinity: bool, long: bool
    ) -> Expr:
        change = _best_substitution(node, x, at_infinity)
        found = self._series(change.expr, long)
        if found is None:
            return direct
        series, limit = found
        u = change.scale * x**change.power
        # Each branch gets an argument that is safe for it, or its overflow would spoil gradients.
        near = series.xreplace({_U: switch(u, limit, u, limit)})
        beyond = switch(u, limit, (limit / change.scale) ** (1 / change.power), x)
        return switch(u, limit, near, direct.xreplace({x: beyond}))


def _lowest_order(expansion: Expansion, series: Series, at_infinity: bool) -> Fraction:
    """The lowest order that cancellation could remove: not constant, or near 0 not smooth."""
    powers = expansion.powers(series)
    orders = [p for p in powers if (p != 0 if at_infinity else p < 0 or p.denominator > 1)]
    return min([*orders, Fraction(0) if series.log.value else _SMOOTH, _SMOOTH])


@functools.lru_cache(maxsize=4096)
def _best_substitution(node: Expr, x: Symbol, at_infinity: bool) -> _Substitution:
    """The change of variable that leaves the fewest parameters in the node."""
    sign = -1 if at_infinity else 1
    changes = []
    for scale, power in {(S.One, S.One): None, **dict.fromkeys(_monomials(node, x))}:
        change = _Substitution(node, scale**sign, power * sign)
        changes.append(_Substitution(_substituted(node, x, change), change.scale, change.power))
    return min(changes, key=lambda change: _parameter_load(change.expr))


def _monomials(node: Expr, x: Symbol) -> Iterator[tuple[Expr, Expr]]:
    """(scale, power) for each k·x^p in the node; a numeric p is left as a root of u."""
    for part in sympy.preorder_traversal(node):
        if part.is_Mul or part.is_Pow:
            weight, rest = part.as_independent(x, as_Add=False)
            base, power = rest.as_base_exp()
            weight = abs(weight.as_independent(*weight.free_symbols, as_Add=False)[1])
            if base == x and power.is_nonzero and not power.has(x) and weight.is_positive:
                degree = S.One if power.is_Rational else 2 * abs(power)
                yield weight ** (degree / power), degree


def _substituted(expr: Expr, x: Symbol, change: _Substitution) -> Expr:
    changed = expr.xreplace({x: (_U / change.scale) ** (1 / change.power)})
    return changed.replace(sympy.log, lambda z: sympy.expand_log(sympy.log(z), deep=False))


def _parameter_load(expr: Expr) -> int:
    """How deeply parameters sit inside functions and powers of u."""
    inside = (part for part in expr.atoms(sympy.Function, sympy.Pow) if part.has(_U))
    return sum((len(part.free_symbols) - 1) * (10 if part.is_Pow else 1) for part in inside)


def _polynomials(powers: dict[Fraction, Coefficient]) -> Iterator[Expr]:
    """Whole powers of u are kept apart from each kind of root, so no derivative cancels."""
    for fraction in dict.fromkeys(power % 1 for power in powers):
        own = [power for power in powers if power % 1 == fraction]
        every = (own[0] + k for k in range(int(own[-1] - own[0]) + 1))
        terms = Tuple(*(powers[power].expr if power in powers else S.Zero for power in every))
        yield _U ** sympy.Rational(own[0]) * polynomial(_U, terms)


def _reach(powers: dict[Fraction, Coefficient], tolerance: float) -> Expr:
    ends = [*list(powers)[:3], *list(powers)[-2:]]
    if all(powers[power].formula is None for power in ends):
        sizes = [np.float64(powers[power].value) for power in ends]
        return sympy.Float(f"{special.reach(list(map(float, ends)), sizes, tolerance):.3g}")
    return reach(
        Tuple(*map(sympy.Rational, ends)), Tuple(*(powers[p].expr for p in ends)), tolerance
    )
