"""SymPy's names for the functions in `likelihood/special.py`. SymPy never rewrites them."""

import sympy
from sympy import Expr, Function, S, exp

AS_EXPONENTIALS = {
    sympy.cosh: lambda x: (exp(x) + exp(-x)) / 2,
    sympy.sinh: lambda x: (exp(x) - exp(-x)) / 2,
    sympy.sech: lambda x: 2 / (exp(x) + exp(-x)),
    sympy.csch: lambda x: 2 / (exp(x) - exp(-x)),
    sympy.tanh: lambda x: (1 - exp(-2 * x)) / (1 + exp(-2 * x)),
    sympy.coth: lambda x: (1 + exp(-2 * x)) / (1 - exp(-2 * x)),
}


class Primitive(Function):
    """Printed as a call to the function of the same name in `special`."""

    def _eval_is_real(self) -> bool:
        return True


class _SignPreserving(Primitive):
    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        return S.Zero if x == 0 else None

    def _eval_is_extended_positive(self) -> bool | None:
        return self.args[0].is_extended_positive

    def _eval_is_extended_negative(self) -> bool | None:
        return self.args[0].is_extended_negative


class log1p(_SignPreserving):
    """log(1 + x)."""


class expm1(_SignPreserving):
    """exp(x) − 1."""


class log_add_exp(Primitive):
    """log(exp(a) + exp(b))."""


class log_sum(Primitive):
    """log(w1·exp(e1) + w2·exp(e2) + ...), with arguments w1, e1, w2, e2, ..."""


class log_softplus(Primitive):
    """log(log(1 + exp(x)))."""


class log_inverse_cloglog(Primitive):
    """log(1 − exp(−exp(x)))."""


class log_erfcx(Primitive):
    """log(exp(x²)·erfc(x)), x >= 0."""


class log_ndtr(Primitive):
    """log Φ(x)."""


class log_ndtr_difference(Primitive):
    """log(Φ(a) − Φ(b))."""


class log_gamma_ratio(Primitive):
    """loggamma(x + shift) − loggamma(x)."""


class magnitude(Primitive):
    """|x|."""


class switch(Primitive):
    """switch(u, limit, below, above) is `below` where |u| < limit."""


class polynomial(Primitive):
    """polynomial(x, coefficients), from the constant term up."""


class reach(Primitive):
    """reach(powers, coefficients, tolerance): how far out a truncated series holds."""


class log_scaled_besselk(Primitive):
    """log(z^ν·K_ν(z)), with arguments |ν| and z²."""
