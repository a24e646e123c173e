"""The log density exactly as the user typed it, evaluated in mpmath from its syntax tree.

SymPy never sees this form, and no sign is assumed of any symbol. So it is the reference against
which the compiler's result is checked.
"""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from autoconj.compiler.common.precision import besselk, context
from autoconj.compiler.syntax.tree import Node

Values = Mapping[str, Any]

_DIGITS = 30  # Enough to sort and compare values; the self-check asks for more.
_FLOAT64_DIGITS = 15  # which mpmath turns into 53 bits
_LARGEST_ARGUMENT = 1e300  # Beyond this, mpmath's work on a function grows without bound.
# Brackets for thresholds, over the magnitudes that data have.
_LADDER = sorted([0.0, *(sign * 10.0**k for k in range(-8, 13, 2) for sign in (1, -1))])
_COMPARE = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ANY_SIZE: dict[str, Callable[..., Any]] = {
    **_COMPARE,
    "true": lambda: True,
    "and": lambda *tests: all(tests),
    "or": lambda *tests: any(tests),
    "sum": lambda *terms: sum(terms),
    "product": lambda *factors: math.prod(factors),
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    **dict.fromkeys(("Abs", "abs"), abs),
    **dict.fromkeys(("Max", "max"), max),
    **dict.fromkeys(("Min", "min"), min),
}
# Every other function has the same name in mpmath.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "sigmoid": lambda mp, x: 1 / (1 + mp.exp(-x)),
    "softplus": lambda mp, x: mp.log1p(mp.exp(x)),
    "Phi": lambda mp, x: mp.ncdf(x),
    "erfcx": lambda mp, x: mp.exp(x**2) * mp.erfc(x),
    "besselk": besselk,
}


def evaluate(tree: Node, values: Values, digits: int = _DIGITS) -> Any:
    """The value as an mpmath number; NaN where any step is undefined or not real.

    A float stands for the decimal that it prints as, so that 0.1 meets the condition `k == 0.1`.
    """
    mp = context(digits)
    exact = {k: mp.mpf(repr(float(v)) if isinstance(v, float) else v) for k, v in values.items()}
    try:
        return _evaluate(tree, exact, mp)
    except (ArithmeticError, ValueError, mp.NoConvergence):
        return mp.nan


def _evaluate(node: Node, values: Values, mp: Any) -> Any:
    operation = node.operation
    if operation == "symbol":
        return values[node.text]
    if operation == "number":
        return mp.mpf(node.text)
    if operation in ("constant", "infinity"):
        return +{"": mp.inf, "E": mp.e}.get(node.text, mp.pi)
    if operation == "Piecewise":
        branches = zip(node.args[::2], node.args[1::2], strict=True)
        return _evaluate(next(x for x, test in branches if _evaluate(test, values, mp)), values, mp)
    args = [_evaluate(arg, values, mp) for arg in node.args]
    if operation in _ANY_SIZE:
        result = _ANY_SIZE[operation](*args)
    elif operation not in ("log", "sqrt") and _LARGEST_ARGUMENT < abs(args[-1]) < mp.inf:
        raise OverflowError
    elif operation in _COMPOSED:
        result = _COMPOSED[operation](mp, *args)
    else:
        result = getattr(mp, operation)(*args)
    if result.imag or mp.isnan(result):
        raise ArithmeticError
    return result.real


@dataclass(frozen=True)
class TypedDensity:
    """log p(y|f) as typed. `values` map the names of y, f and every other symbol to numbers."""

    tree: Node

    def __call__(self, values: Values, digits: int = _DIGITS) -> Any:
        return evaluate(self.tree, values, digits)

    @functools.cached_property
    def jumps(self) -> list[Node]:
        """The quantities at whose zeros the formula may jump: conditions, and `sign`."""
        return self._switches(*_COMPARE, "sign")

    @functools.cached_property
    def corners(self) -> list[Node]:
        """The quantities at whose zeros the formula may bend."""
        return self._switches("Abs", "abs", "Max", "max", "Min", "min")

    def _switches(self, *operations: str) -> list[Node]:
        found: list[Node] = []
        for args in (node.args for node in self.tree.walk() if node.operation in operations):
            pairs = itertools.combinations(args, 2)
            found += [Node("sum", (a, Node("negative", (b,)))) for a, b in pairs] or args
        return list(dict.fromkeys(found))

    def thresholds(self, name: str, values: Values, corners: bool = False) -> list[float]:
        """The values of one symbol at which a condition changes, with the others held."""
        switches = (x for x in self.jumps + self.corners * corners if name in x.symbols())
        return sorted({root for switch in switches for root in _roots(switch, name, values)})

    def is_borderline(self, values: Values) -> bool:
        """Whether rounding to float64 could decide a condition the other way."""
        for jump in self.jumps:
            exact, rounded = (evaluate(jump, values, d) for d in (_DIGITS, _FLOAT64_DIGITS))
            if abs(exact) < 1e-9 and (exact or rounded):
                return True
        return False


def _roots(switch: Node, name: str, values: Values) -> list[float]:
    def at(x: float) -> float:
        return float(np.clip(float(evaluate(switch, {**values, name: x})), -1e300, 1e300))

    # A condition such as |y - f| < 1 changes twice, on either side of another symbol's value.
    grid = sorted({*_LADDER, *map(float, values.values())})
    levels = [at(x) for x in grid]
    roots = [x for x, level in zip(grid, levels, strict=True) if level == 0]
    if len(roots) > 2:  # The switch is level, as k*y is at k = 0.
        return []
    for (a, first), (b, second) in itertools.pairwise(zip(grid, levels, strict=True)):
        if np.sign(first) * np.sign(second) < 0:
            # Rounded, a threshold that was typed as a decimal is met exactly.
            with contextlib.suppress(ValueError, RuntimeError):  # It is undefined in between.
                roots.append(float(f"{brentq(at, a, b, xtol=1e-20):.13g}"))
    return roots
