"""Keeps the log of a small probability finite where the probability itself underflows.

Zero-truncated counts and the complementary log-log link have log(1 − exp(−x)), and the softplus
link has log(x), for an x that falls like exp(f). Both are taken from log x instead.
"""

import sympy
from sympy import Add, Expr, Mul, S, exp, log

from autoconj.compiler.common import primitives as stable


def with_finite_tails(rewritten: Expr) -> Expr:
    """The result of `Rewriter`, for real arguments, with each such logarithm replaced."""
    return rewritten.replace(log, _log)


def _log(x: Expr) -> Expr:
    if not isinstance(-x, stable.expm1):
        return _log_by_factors(x) or log(x)
    size = _log_by_factors(-(-x).args[0])
    if isinstance(size, stable.log_softplus):  # 1 − sigmoid(t) is sigmoid(−t).
        return -stable.log_add_exp(S.Zero, -size.args[0])
    return log(x) if size is None else stable.log_inverse_cloglog(size)


def _log_by_factors(x: Expr) -> Expr | None:
    """log x, if some factor of x is an exponential or a softplus."""
    logs, others = [], []
    for factor in Mul.make_args(x):
        base, power = (factor, S.One) if isinstance(factor, exp) else factor.as_base_exp()
        if isinstance(base, exp):
            logs.append(power * base.exp)
        elif power == 1 and (softplus := as_softplus(base)) is not None:
            others.append(softplus[0])
            logs.append(stable.log_softplus(softplus[1]))
        else:
            others.append(factor)
    return Add(*logs, log(Mul(*others))) if logs else None


def as_softplus(x: Expr) -> tuple[Expr, Expr] | None:
    """(w, t) such that x is w·log(1 + exp(t))."""
    if isinstance(x, stable.log1p) and isinstance(x.args[0], exp):
        return S.One, x.args[0].exp
    for pair in sorted(x.atoms(stable.log_add_exp), key=sympy.default_sort_key):
        weight = sympy.expand_mul(x, deep=False).coeff(pair)
        for first, second in (pair.args, pair.args[::-1]):
            if weight != 0 and sympy.expand_mul(x - weight * (pair - first)) == 0:
                return weight, second - first
    return None
