"""The functions and operators that a declaration may use, and the limits on their numbers.

SymPy evaluates numbers exactly and eagerly, inside C loops that nothing can interrupt. So each
operation that could make a huge number is checked before SymPy sees it.
"""

import functools
import math
from collections.abc import Callable

import sympy
from sympy import Expr

MAX_DIGITS = 100  # Exact arithmetic on numbers of this size is still instant.
MAX_EXPONENT = 10**7  # Admits a Student-t with millions of degrees of freedom.
MAX_FUNCTION_ARGUMENT = 1000  # SymPy works out factorials and the like exactly.
_MAX_EXACT_POWER = 1000  # Beyond this, exact powers and roots are slow.


def digits(number: Expr) -> float:
    """The decimal digits that it takes to write a number out."""
    if number.is_Rational:
        return math.log10(max(abs(number.p), number.q))
    if number.is_Float and number != 0:
        _, _, exponent, bits = number._mpf_
        return abs(exponent + bits) * math.log10(2)
    return 0.0


def _constant_size(expr: Expr) -> float:
    """The modulus of a constant, and 0 for anything with a symbol in it."""
    if expr.free_symbols or expr.has(sympy.nan, sympy.zoo):
        return 0.0
    return abs(complex(expr.evalf(8)))


def check_size(expr: Expr) -> Expr:
    """Refuse a result that is undefined or holds a number beyond the limits."""
    if expr.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I):
        raise ValueError("part of it is infinite, undefined or not real")
    numbers = [*expr.atoms(sympy.Number)]
    if not expr.is_Atom and not expr.free_symbols:
        numbers.append(expr.evalf(8))
        if not numbers[-1].is_Number:
            raise ValueError("part of it is not real")
    if any(digits(number) > MAX_DIGITS for number in numbers):
        raise ValueError(f"it holds a number of more than {MAX_DIGITS} digits")
    return expr


def _largest_number(expr: Expr) -> float:
    return max([_constant_size(expr), *(float(abs(n)) for n in expr.atoms(sympy.Number))])


def _inexact_if_long(expr: Expr) -> Expr:
    """SymPy would work out 12**0.123456789 or 12**9999999 exactly, so these become floats."""
    long = [n for n in expr.atoms(sympy.Rational) if max(n.q, abs(n)) > _MAX_EXACT_POWER]
    return expr.xreplace({number: sympy.Float(number, 30) for number in long})


def _check_power(base: Expr, exponent: Expr) -> None:
    size = _largest_number(exponent)
    inner = max((_largest_number(part.exp) for part in base.atoms(sympy.Pow)), default=1.0)
    if size * inner > MAX_EXPONENT:
        raise ValueError(f"it holds an exponent above {MAX_EXPONENT:,}")
    factors = (factor.as_base_exp()[0] for factor in sympy.Mul.make_args(base))
    length = sum(digits(factor) for factor in factors)
    if (size if exponent.is_number else size / MAX_FUNCTION_ARGUMENT) * length > MAX_DIGITS:
        raise ValueError(f"it holds a number of more than {MAX_DIGITS} digits")


def power(base: Expr, exponent: Expr) -> Expr:
    if base == sympy.E or isinstance(base, sympy.exp):
        return _exp(exponent) if base == sympy.E else _exp(base.exp * exponent)
    _check_power(base, exponent)
    return base ** _inexact_if_long(exponent)


def _exp(x: Expr) -> Expr:
    # SymPy turns exp(k·log(b)) into b**k.
    for term in sympy.Add.make_args(x):
        for logarithm in (part for part in sympy.Mul.make_args(term) if part.func == sympy.log):
            _check_power(logarithm.args[0], term / logarithm)
    return sympy.exp(_inexact_if_long(x) if x.has(sympy.log) else x)


def _on_small_numbers(
    function: Callable[..., Expr], limit: int = MAX_FUNCTION_ARGUMENT
) -> Callable[..., Expr]:
    def guarded(*args: Expr) -> Expr:
        if any(_constant_size(arg) > limit for arg in args):
            raise ValueError(f"it applies a function to a number above {limit}")
        return function(*args)

    return guarded


def _loggamma(x: Expr) -> Expr:
    return sympy.loggamma(x, evaluate=not x.is_number or _constant_size(x) < 30)


_UNARY: dict[str, Callable[..., Expr]] = {
    "exp": _exp,
    "expm1": lambda x: _exp(x) - 1,
    "log": sympy.log,
    "log1p": lambda x: sympy.log(1 + x),
    "sqrt": lambda x: power(x, sympy.S.Half),
    "sigmoid": lambda x: 1 / (1 + _exp(-x)),
    "Phi": lambda x: (1 + sympy.erf(x / sympy.sqrt(2))) / 2,
    "softplus": lambda x: sympy.log(1 + _exp(x)),
    "erfcx": lambda x: _exp(x**2) * sympy.erfc(x),
    "acot": lambda x: sympy.atan(1 / x),
    "acosh": lambda x: sympy.log(x + sympy.sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: (sympy.log(1 + x) - sympy.log(1 - x)) / 2,
    "abs": sympy.Abs,
    "loggamma": _loggamma,
    **{name: getattr(sympy, name) for name in ("Abs", "sign", "atan", "asinh")},
    **{
        name: _on_small_numbers(getattr(sympy, name))
        for name in ("sinh", "cosh", "tanh", "sech", "csch", "coth", "sin", "cos")
        + ("erf", "erfc", "gamma", "factorial")
    },
}

# Name -> (function, number of arguments; None for two or more).
FUNCTIONS: dict[str, tuple[Callable[..., Expr], int | None]] = {
    **{name: (function, 1) for name, function in _UNARY.items()},
    "binomial": (_on_small_numbers(functools.partial(sympy.binomial, evaluate=False)), 2),
    "beta": (
        _on_small_numbers(lambda a, b: sympy.gamma(a) * sympy.gamma(b) / sympy.gamma(a + b)),
        2,
    ),
    "besselk": (_on_small_numbers(sympy.besselk, 30), 2),
    **dict.fromkeys(("Max", "max"), (sympy.Max, None)),
    **dict.fromkeys(("Min", "min"), (sympy.Min, None)),
}

CONSTANTS: dict[str, Expr] = {"pi": sympy.pi, "π": sympy.pi, "E": sympy.E}
