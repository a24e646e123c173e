"""Stable forms of log phi."""

import sympy
from sympy import Expr, Symbol

from autoconj.compiler.codegen import Code
from autoconj.compiler.primitives import magnitude
from autoconj.compiler.probes import Domains
from autoconj.compiler.rewrite import Rewriter

TINY = Code("special.TINY", positive=True)


class Stabiliser:
    def __init__(self, r: Symbol, domains: Domains) -> None:
        self.r, self.domains = r, domains
        self.steps: dict[Symbol, Expr] = {}

    def log_phi(self, phi: Expr, for_cumulants: bool = False) -> Expr:
        return Rewriter([self.r]).log(phi)

    def log_phi_of(self, phi: Expr, h: Expr) -> Expr:
        c = sympy.Dummy(positive=True)
        logarithm = Rewriter([c]).log(phi.xreplace({self.r: c**2}))
        return logarithm.xreplace({c: magnitude(h) + TINY})
