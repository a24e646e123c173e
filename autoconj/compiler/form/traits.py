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
from autoconj.compiler.syntax.reading import Reading
from autoconj.likelihood.special import slope
from autoconj.likelihood.supports import from_line


def root_of_h(parts: Decomposition, y: Symbol) -> Expr | None:
    """The f at which h vanishes, if y decides it."""
    root = sympy.expand_mul(-parts.b / parts.a)
    return root if root.has(y) else None


def shifted_with_f(log_density: Expr, y: Symbol, f: Symbol, domains: Domains) -> Expr | None:
    """y, log y or logit y, if shifting that and f together only moves the density along."""
    if domains[y].integer:
        return None
    precise, probe = probes.Precise(30), probes.ordinary(domains)[-1]

    low, high = ends = domains[y].low, domains[y].high
    first, second = from_line(np.array([0.1, 0.6]), ends).tolist()
    on_line = sympy.S.Zero
    for sign, end in ((1, low), (-1, high)):
        if math.isfinite(end):
            on_line += sign * sympy.log(sign * (y - sympy.Rational(repr(end))))

    def is_shifted(guess: Expr) -> bool:
        """Whether the density of `guess` depends only on its distance from f."""
        logs = []
        for at in ({**probe, y: first}, {**probe, y: second}):
            at[f] = precise.of(guess, at) - 0.75
            logs.append(precise.of(log_density - sympy.log(guess.diff(y)), at))
        return abs(logs[1] - logs[0]) < 1e-9

    guesses = [y, *[sympy.log(y)] * bool(y.is_positive), *[on_line] * (on_line != 0)]
    return next(filter(is_shifted, dict.fromkeys(guesses)), None)


def usable(guess: Expr | None, reading: Reading) -> Expr | None:
    """The guess, unless y is discrete, or the guess fails where other latents may start: at 0."""
    if guess is None or reading.domains[reading.symbols["y"]].integer:
        return None
    at_zero = guess.xreplace(dict.fromkeys(reading.other_latents, sympy.S.Zero))
    return None if at_zero.has(sympy.zoo, sympy.nan) else guess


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
