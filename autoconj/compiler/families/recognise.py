"""Finds, from the structure of phi, the best way to sample its tilted mixing law.

With q = √(r + offset), the families and their arguments are:

    gamma              q**(−2·shape), with offset = rate
    gig                K_power(2·√inverse_rate·q) / q**power, with offset = rate
    polya_gamma        cosh(scale·q)**(−shape); unit_polya_gamma if the shape is 1
    atoms              Σ weights·exp(−delays·r)
    pieces             Σ weights·exp(−delays·r)·pieces(r); signed_pieces if a weight is negative
    rough              a phi with delays that cannot be taken out, whose law has many atoms or jumps

The last two rows are inverted numerically, as is a phi of no family.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import mpmath
import sympy
from sympy import Add, Expr, S, Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.time_limit import within
from autoconj.compiler.families.grid import ParameterGrid
from autoconj.compiler.families.growth import growth, in_root, offsets, slopes
from autoconj.compiler.families.splitting import are_transforms, has_delay, split
from autoconj.compiler.monotone.rewriting import cases

_SECONDS = 3.0  # Running out only means drawing by inversion.
_MOST_PIECES = 12  # Each piece is compiled and inverted by itself.
# Loose enough for constants typed as decimals, and far below anything that draws could show.
_TOLERANCE = 1e-13


class Family(NamedTuple):
    """A kind of law, its arguments (free of r), and the functions of r that inversion needs."""

    kind: str
    arguments: dict[str, Expr | tuple[Expr, ...]]
    pieces: tuple[Expr, ...] = ()

    @property
    def has_every_power(self) -> bool:
        """Whether phi**w is of the same kind for every w > 0."""
        if self.kind == "atoms":
            return len(self.arguments["weights"]) == 1
        return "shape" in self.arguments or self.arguments.get("power") == -S.Half


def recognise(phi: Expr, r: Symbol, domains: Mapping[Symbol, Domain]) -> Family | None:
    """The family of phi, checked against phi itself across the domains, or None."""
    if branches := cases(phi, r):  # Rows differ in their law, so only inversion serves them all.
        is_rough = any(has_delay(branch, r) for branch in branches)
        return Family("rough", {}) if is_rough else None
    grid = ParameterGrid(phi, r, domains)
    family = within(_SECONDS, _first_verified, phi, grid)
    return family or (Family("rough", {}) if has_delay(phi, r) else None)


def _first_verified(phi: Expr, grid: ParameterGrid) -> Family | None:
    # 1 − tanh² and 1 − erf cancel, which would hide how fast they fall.
    phi = phi.xreplace({x**2: 1 - sympy.sech(*x.args) ** 2 for x in phi.atoms(sympy.tanh)})
    phi = phi.xreplace({x: 1 - sympy.erfc(*x.args) for x in phi.atoms(sympy.erf)})
    for guesses in (_direct_guesses, _split_guesses):
        try:
            for family, formula in guesses(phi, grid):
                if _is_proportional(phi, formula, grid):
                    return family
        except (ArithmeticError, TypeError, ValueError, mpmath.libmp.NoConvergence):
            continue  # A wrong guess can be undefined or complex.
    return None


def _is_proportional(phi: Expr, formula: Expr, grid: ParameterGrid) -> bool:
    mp = grid.precise.mp
    radii = [mp.mpf("1.37") * mp.mpf(10) ** k for k in (0, 1, -1, 2, -2, 4, -4, 8, -8, 14, -14)]
    for function in grid.functions([phi, formula]):
        level = None
        for own, guessed in map(function, radii):
            gap, size = mp.log(own / guessed), 1 + abs(mp.log(own))
            level = level or (gap, size)
            if not abs(gap - level[0]) <= _TOLERANCE * min(size + level[1], 1e6):
                return False
    return True


def _direct_guesses(phi: Expr, grid: ParameterGrid) -> Iterator[tuple[Family, Expr]]:
    """A family's arguments follow from how phi falls off, however phi is spelt."""
    r, q = grid.r, sympy.Dummy("q", positive=True)
    for offset in offsets(phi, r):
        of_root, root = in_root(phi, r, offset, q), sympy.sqrt(r + offset)
        rate, power = growth(of_root, q, grid)
        if rate == 0 and power != 0:
            yield Family("gamma", {"shape": -power / 2, "rate": offset}), root**power
        if rate == 0:
            continue
        for scale in (k / half for k in slopes(of_root, q, grid) for half in (1, 2)):
            shape = sympy.factor_terms(sympy.expand_mul(-rate / scale))
            kind = "unit_polya_gamma" if shape == 1 else "polya_gamma"
            arguments = {"shape": shape, "scale": scale, "offset": offset}
            yield Family(kind, arguments), sympy.cosh(scale * root) ** -shape
        order = -power - S.Half
        arguments = {"power": order, "rate": offset, "inverse_rate": rate**2 / 4}
        yield Family("gig", arguments), _bessel_k(order, -rate * root) / root**order


def _bessel_k(order: Expr, x: Expr) -> Expr:
    """Up to a constant, and in closed form at half-integer orders, where mpmath is slow."""
    degree = abs(order) - S.Half
    if not (degree.is_Integer and degree < 30):
        return sympy.besselk(order, x)
    terms = (
        sympy.rf(degree - k + 1, 2 * k) / sympy.factorial(k) / (2 * x) ** k
        for k in range(degree + 1)
    )
    return sympy.exp(-x) / sympy.sqrt(x) * Add(*terms)


def _split_guesses(phi: Expr, grid: ParameterGrid) -> Iterator[tuple[Family, Expr]]:
    r = grid.r
    for mixtures in (True, False):
        terms = split(phi, r, mixtures)
        weights, delays, pieces = zip(*terms, strict=True)
        arguments = {"weights": weights, "delays": delays}
        formula = Add(*(weight * sympy.exp(-delay * r) * piece for weight, delay, piece in terms))
        if set(pieces) == {1}:
            yield Family("atoms", arguments), formula
        elif (
            delays != (0,)
            and len(terms) <= _MOST_PIECES
            and not any(has_delay(piece, r) for piece in pieces)
            and are_transforms(terms, grid)
        ):
            is_signed = any(min(function(1)) < 0 for function in grid.functions(list(weights)))
            yield Family("signed_pieces" if is_signed else "pieces", arguments, pieces), formula
