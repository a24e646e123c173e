"""Keeps a log density accurate where a shape k = exp(latent) is huge.

A negative binomial tends to a Poisson as k grows, but it is written with terms such as k·log(k)
and k·log(k + exp(f)), which cancel. Together they are −k·log(1 + exp(f)/k).
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import sympy
from sympy import Add, Expr, Mul, S, Symbol, exp

from autoconj.compiler.common.primitives import log_add_exp
from autoconj.compiler.stable.rewrite import Rewriter
from autoconj.compiler.stable.tails import as_softplus, with_finite_tails


def with_shape_terms_joined(log_density: Expr, y: Symbol, latents: Sequence[Symbol]) -> Expr | None:
    """The stable log density with such terms joined, or None if it has none."""
    shapes: list[Expr] = []

    def joined(total: Expr) -> Expr:
        by_shape: dict[Expr, Expr] = defaultdict(lambda: S.Zero)
        for term in _terms(total):
            shape = Mul(*(x for x in Mul.make_args(term) if isinstance(x, exp) and x.has(*latents)))
            by_shape[shape] += term / shape
        found = {k: pair for k, x in by_shape.items() if k != 1 and (pair := as_softplus(x))}
        shapes.extend(found)
        by_shape |= {k: w * log_add_exp(S.Zero, t) for k, (w, t) in found.items()}
        return Add(*(k * x for k, x in by_shape.items())) if found else total

    # These are even, and |x| would hide that the log of either is a log of two exponentials.
    for even in (sympy.sech, sympy.cosh):
        log_density = log_density.replace(
            even, lambda x, f=even: f(x.args[0] if x.func == sympy.Abs else x)
        )
    expanded = log_density.replace(
        lambda x: x.is_Add and x.has(sympy.log), lambda x: Add(*_terms(x))
    )
    rewritten = Rewriter([y, *latents]).value(expanded)
    result = rewritten.replace(lambda x: x.is_Add and x.has(log_add_exp), joined)
    return with_finite_tails(result) if shapes else None


def _terms(x: Expr) -> list[Expr]:
    """The terms of x with its products multiplied out, and functions' arguments left alone."""
    if x.is_Add:
        return [term for arg in x.args for term in _terms(arg)]
    return [Mul(*factors) for factors in product(*map(_terms, x.args))] if x.is_Mul else [x]
