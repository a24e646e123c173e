"""Likelihoods in which h is plain noise, whose law is the same for every f.

If h = a·f + b(y) and b maps the support onto the real line, then C is |b′(y)|·exp(g·b/a) over
one integral in h.
"""

from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol, exp

from autoconj.compiler.common import probes
from autoconj.compiler.common.codegen import on_numpy
from autoconj.compiler.derivation import Derivation, Integral
from autoconj.compiler.normalise.closed_form import half_line_integral
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.likelihood.supports import CONTINUOUS, from_line
from autoconj.likelihood.totals import resolved_range

_SIZES = np.logspace(-300, 300, 1201)  # Nearly all of float64, as a logarithm grows slowly.


class Noise(NamedTuple):
    """`integral` has y in the place of h; `folded` is its integrand at h and −h together."""

    jacobian: Expr
    integral: Integral
    folded: Expr
    size: Symbol

    def closed_form(self) -> Expr | None:
        return half_line_integral(self.folded, self.size)


def as_noise(derivation: Derivation) -> Noise | None:
    if derivation.augmentation is None or derivation.declaration.support not in CONTINUOUS:
        return None
    parts, r, y = derivation.augmentation.parts, derivation.symbols["r"], derivation.symbols["y"]
    if (
        not parts.b.has(y)
        or any(part.has(y) for part in (parts.phi, parts.a, parts.g))
        or not _is_onto(parts.b, derivation)
    ):
        return None
    tilt, size = parts.g / parts.a, sympy.Dummy(positive=True)
    jacobian = sympy.Abs(parts.b.diff(y)) * exp(tilt * parts.b)
    if jacobian.has(sympy.Derivative, sympy.DiracDelta, sympy.Heaviside, sympy.polygamma):
        return None
    # y stands for h only after rewriting, which must not see an assumption that y is positive.
    h = sympy.Dummy(real=True)
    log_integrand = Rewriter([]).value(tilt) * h + derivation.stabiliser.log_phi_of(parts.phi, h)
    integral = Integral(log_integrand.xreplace({h: y}), "real", search=tilt != 0)
    folded = parts.phi.xreplace({r: size**2}) * (exp(tilt * size) + exp(-tilt * size))
    return Noise(jacobian, integral, folded, size)


def _is_onto(b: Expr, derivation: Derivation) -> bool:
    """Whether b is monotone in y, and grows at least like a logarithm towards both ends."""
    y = derivation.symbols["y"]
    if not b.diff(y).has(y):
        return derivation.declaration.support == "real"
    grid = _SIZES if y.is_positive else np.concatenate([-_SIZES[:0:-1], _SIZES[1:]])
    if derivation.declaration.support == "bounded":
        ends = derivation.declaration.ends
        first, last = resolved_range(ends)[:, 0]
        half = np.linspace(0, 1, len(_SIZES) // 2)
        grid = from_line(np.concatenate([first * half[::-1], last * half]), ends)
    evaluate = on_numpy([y], Rewriter([y]).value(b))

    def is_onto_at(probe: probes.Probe) -> bool:
        levels = evaluate(grid, probes.by_name(probe))
        levels = levels if levels[-1] > levels[0] else -levels
        ends, halfway = levels[[0, -1]] * [-1, 1], levels[[300, -301]] * [-1, 1]
        unbounded = np.isposinf(ends) | (ends / 1.5 > np.abs(halfway))
        return bool(np.all(levels[1:] >= levels[:-1]) and unbounded.all())

    cases = probes.edges(derivation.domains) if b.has(sympy.Piecewise) else []
    return all(map(is_onto_at, [probes.ordinary(derivation.domains)[-1], *cases]))
