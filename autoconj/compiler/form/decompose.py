"""Checks the parts of a declaration, splits h into a·f + b, and takes phi(0) out of phi."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common import probes
from autoconj.compiler.common.probes import Domains
from autoconj.compiler.common.time_limit import within
from autoconj.errors import NotCompletelyMonotone

_LIMIT_SECONDS = 2.0  # SymPy finds such a limit quickly or never.
_UNDEFINED = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.AccumBounds, sympy.Limit)
# In these, {f} is the first latent.
_FORBIDDEN = {
    "phi": {"{f}": "{f} enters through r = h²"},
    "h": {"r": "r stands for h², and belongs in phi only"},
    "g": {
        "{f}": "the density has exp(g·{f}), so give g without that factor",
        "r": "r belongs in phi",
    },
    "C": {"{f}": "C is constant in {f}", "r": "r belongs in phi"},
    "the log density": {"r": "write it in y and {f}"},
}


@dataclass(frozen=True)
class Decomposition:
    """`p(y|f) = C·exp(g·f)·phi(h²)` with phi(0) = 1 and h = a·f + b.

    `absorbed` is the declared phi's value at 0, which has moved into C.
    """

    phi: Expr
    h: Expr
    g: Expr
    a: Expr
    b: Expr
    absorbed: Expr

    @property
    def quadratic(self) -> tuple[Expr, Expr, Expr]:
        """The paper's (α, β, γ), with h² = α − β·f + γ·f²."""
        return self.b**2, -2 * self.a * self.b, self.a**2


def check_symbols(
    parts: Mapping[str, Expr | None], symbols: Mapping[str, Symbol], latents: Sequence[str]
) -> None:
    """Refuse a part that lacks the variable it needs, or has one that it must not."""
    f = latents[0]
    for what, expr in parts.items():
        for rule in _FORBIDDEN[what].items():
            name, advice = (text.format(f=f) for text in rule)
            if expr is not None and expr.has(symbols[name]):
                raise ValueError(f"{what} must not contain {name}, but is {expr}: {advice}.")
        needed = {"phi": "r", "h": f, "the log density": f}.get(what)
        if needed and expr is not None and not expr.has(symbols[needed]):
            raise ValueError(f"{what} must depend on {needed}, but is {expr}.")
    for name in latents[1:]:
        if not any(expr is not None and expr.has(symbols[name]) for expr in parts.values()):
            raise ValueError(f"No formula depends on the latent {name}: take it out of latents.")


def split_affine(h: Expr, f: Symbol) -> tuple[Expr, Expr]:
    """(a, b) with h = a·f + b."""
    bent = any(piece.has(f) for piece in h.atoms(sympy.Rel, sympy.sign, sympy.Abs))
    slope = h.diff(f)
    if slope.has(f) and not bent:
        slope = within(_LIMIT_SECONDS, sympy.cancel, slope) or slope
    offset = h.xreplace({f: sympy.S.Zero})
    if bent or slope.has(f) or offset.has(*_UNDEFINED):
        raise ValueError(
            f"h must be linear in {f}, as in (y - {f})/sigma, but is {h}. For any other dependence "
            f"on {f}, use Likelihood.from_log_density."
        )
    return slope, offset


def value_at_zero(phi: Expr, r: Symbol, domains: Domains) -> Expr:
    """phi(0), as a limit if need be. It must be finite and positive."""
    direct = phi.xreplace({r: sympy.S.Zero})
    # SymPy leaves 0**a and besselk(a, 0) as they are, though their product is a limit.
    is_open = any(x.base == 0 for x in direct.atoms(sympy.Pow)) or any(
        x.args[1] == 0 for x in direct.atoms(sympy.besselk)
    )
    if not (is_open or direct.has(*_UNDEFINED) or direct == 0):
        return direct
    precise, tried = probes.Precise(400), probes.ordinary(domains)
    approaches = [[precise.of(phi, {**at, r: tiny}) for tiny in (1e-50, 1e-100)] for at in tried]
    near, nearer = approaches[0]
    if abs(nearer) <= 0.99 * abs(near):
        raise NotCompletelyMonotone(
            f"phi(0) is zero for phi = {phi}, but a completely monotone phi is largest at r = 0."
        )
    if abs(nearer) < 1.01 * abs(near):
        if all(abs(last - 1) <= 1e-13 + abs(first - 1) / 30 for first, last in approaches):
            return sympy.S.One
        limit = within(_LIMIT_SECONDS, _limit, phi, r, tried[0])
        if limit is not None and abs(precise.of(limit, tried[0]) / nearer - 1) < 0.01:
            return limit
        raise ValueError(f"phi(0) could not be found for phi = {phi}. Scale phi so that it is 1.")
    raise ValueError(
        f"phi(0) is infinite or undefined for phi = {phi}{probes.describe(tried[0], skip='y')}. "
        "It must be finite, or ω has no proper law."
    )


def _with_powers_joined(x: Expr) -> Expr:
    joined = sympy.powsimp(sympy.expand_power_base(sympy.powdenest(x)))
    return joined.replace(sympy.Pow, lambda base, power: base ** sympy.expand_mul(power))


def _limit(phi: Expr, r: Symbol, start: probes.Probe) -> Expr | None:
    def leading_term(order: Expr, z: Expr) -> Expr:
        if z.xreplace({r: sympy.S.Zero}) != 0:
            return sympy.besselk(order, z)
        # The certificate keeps the order on the side of 0 on which it starts.
        size = order if order.xreplace(start) > 0 else -order
        return sympy.gamma(size) / 2 * (2 / z) ** size

    try:
        limit = sympy.limit(
            _with_powers_joined(phi.replace(sympy.besselk, leading_term)),
            r,
            0,
            "+",
        )
    except (RuntimeError, ValueError, TypeError, sympy.PoleError):
        return None
    return None if limit.has(*_UNDEFINED) else limit


def decompose(phi: Expr, h: Expr, g: Expr, r: Symbol, f: Symbol, domains: Domains) -> Decomposition:
    a, b = split_affine(h, f)
    absorbed = value_at_zero(phi, r, domains)
    return Decomposition(phi / absorbed, h, g, a, b, absorbed)
