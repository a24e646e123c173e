"""A formula to and from SymPy: an expression as text, and a syntax tree as an expression."""

import functools
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from autoconj.compiler.common.time_limit import within
from autoconj.compiler.syntax.symbols import plain_text
from autoconj.compiler.syntax.tree import COMPARISONS, MAX_LENGTH, Node, read_tree
from autoconj.compiler.syntax.vocabulary import CONSTANTS, FUNCTIONS, check_size, power

_SECONDS = 2.0  # The longest formula in the zoo takes a fraction of this.

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "power": power,
}
_LOGIC: dict[str, Callable[..., Any]] = {
    **{sign: functools.partial(sympy.Rel, rop=sign) for sign in COMPARISONS.values()},
    "and": sympy.And,
    "or": sympy.Or,
    "not": lambda test: sympy.to_nnf(~test),
    "true": lambda: sympy.true,
    "Piecewise": lambda *args: sympy.Piecewise(*zip(args[::2], args[1::2], strict=True)),
}


def as_text(expr: Any, what: str) -> str:
    """A declared expression as text, which is the form in which it is parsed and stored."""
    if isinstance(expr, str):
        return plain_text(expr)
    if isinstance(expr, Expr):
        try:
            text = within(_SECONDS, _Writer().doprint, expr)
        except (RecursionError, ValueError):
            text = None
        if text is None:
            raise ValueError(f"{what} is too large: the limit is {MAX_LENGTH} characters.")
        return plain_text(text)
    if isinstance(expr, numbers.Real) and not isinstance(expr, bool):
        return str(expr)
    raise TypeError(
        f"{what} must be a string, a SymPy expression or a number, not {type(expr).__name__}."
    )


def parse(expr: Any, symbols: Mapping[str, Symbol], what: str) -> Expr:
    """Read `expr`, which may use only `symbols`; `what` names it in errors."""
    text = as_text(expr, what)
    with naming_errors(what, text):
        return to_sympy(read_tree(text, symbols), symbols)


@contextmanager
def naming_errors(what: str, text: str) -> Iterator[None]:
    """Report a failure to read a formula as a ValueError that quotes it."""
    try:
        yield
    except (ValueError, TypeError, ArithmeticError, AttributeError, RuntimeError) as error:
        # SymPy reports an impossible expression with any of these.
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ValueError(f"Cannot read {what} = {shown!r}: {str(error).strip()}.") from None


def to_sympy(tree: Node, symbols: Mapping[str, Symbol]) -> Any:
    """The tree as an expression, which SymPy simplifies by what it may assume of the symbols."""
    built = within(_SECONDS, _build, tree, symbols)
    if built is None:
        raise ValueError("SymPy needs too long to build it; write it more simply")
    return built


def _build(node: Node, symbols: Mapping[str, Symbol]) -> Any:
    args = [_build(arg, symbols) for arg in node.args]
    match node.operation:
        case "number":
            return sympy.Rational(Fraction(node.text))
        case "symbol":
            return symbols[node.text]
        case "constant":
            return CONSTANTS[node.text]
        case "infinity":
            raise ValueError(
                "the only infinity allowed is -oo, as a whole branch of a Piecewise term of a log "
                "density. In C, write such a branch as 0; in a condition, leave that bound out"
            )
        case "sum" | "product":
            join = operator.add if node.operation == "sum" else operator.mul
            return functools.reduce(lambda a, b: check_size(join(a, b)), args)
        case operation if operation in _LOGIC:
            return _LOGIC[operation](*args)
    return check_size(_OPERATIONS[node.operation](*args))


class _Writer(StrPrinter):
    """Prints constants in a way that no parameter's name can capture."""

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: Expr) -> str:
        return "(4*atan(1))"

    def _print_Dummy(self, symbol: Symbol) -> str:
        return symbol.name
