"""What inference needs to know of a density's shape: where it peaks in f, and how sharply."""

import functools
import math

import numpy as np
import sympy
from sympy import Expr, Symbol

from autoconj.compiler.common import probes
from autoconj.compiler.common.codegen import on_numpy
from autoconj.compiler.common.probes import Domains
from autoconj.compiler.form.decompose import Decomposition
from autoconj.compiler.stable.stabilise import Stabiliser
from autoconj.likelihood.special import slope


def root_of_h(parts: Decomposition, y: Symbol) -> Expr | None:
    """The f at which h vanishes, if y decides it."""
    root = sympy.expand_mul(-parts.b / parts.a)
    return root if root.has(y) else None


def shifted_with_f(log_density: Expr, y: Symbol, f: Symbol, domains: Domains) -> Expr | None:
    """y or log y, if shifting that and f together only moves the density along."""
    precise, probe = probes.Precise(30), probes.ordinary(domains)[-1]

    def change(to_y: float, to_f: float) -> float:
        before = precise.of(log_density, {**probe, y: 1.0, f: 0.25})
        return precise.of(log_density, {**probe, y: to_y, f: to_f}) - before

    if abs(change(1.5, 0.75)) < 1e-9:
        return y
    return sympy.log(y) if y.is_positive and abs(change(math.e, 1.25) + 1) < 1e-9 else None


def has_corner(log_density: Expr, f: Symbol) -> bool:
    corners = log_density.atoms(sympy.Abs, sympy.Max, sympy.Min, sympy.sign, sympy.Rel)
    return any(corner.has(f) for corner in corners)


def is_sharp(log_phi: Expr, stabiliser: Stabiliser, domains: Domains) -> bool:
    """Whether E[ω] grows without bound as r falls to 0."""
    evaluate = on_numpy([stabiliser.r], log_phi, stabiliser.steps)
    cases = probes.edges(domains) if log_phi.has(sympy.Piecewise) else []
    for probe in probes.ordinary(domains) + cases:
        at = functools.partial(evaluate, values=probes.by_name(probe))
        near, nearer = -slope(at, np.array([1e-32, 1e-80]))
        if nearer > 1.001 * near:
            return True
    return False
