"""Prints stable SymPy expressions as JAX functions.

Only what is listed here can be printed, and a user's names appear only as escaped dict keys or
as plain ASCII identifiers. So nothing that a user typed can become code.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Basic, Expr, Symbol
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from autoconj.compiler.common.primitives import Primitive
from autoconj.likelihood.emitted import load

HEADER = "import jax.numpy as jnp\n\nfrom autoconj.likelihood import special, totals\n"

_FUNCTIONS = {
    **{
        getattr(sympy, name): f"jnp.{name}"
        for name in ("exp", "log", "sin", "cos", "sinh", "cosh", "tanh", "sign")
    },
    sympy.atan: "jnp.arctan",
    sympy.asinh: "jnp.arcsinh",
    sympy.Abs: "special.magnitude",
    sympy.erf: "special.erf",
    sympy.gamma: "special.gamma",
    sympy.loggamma: "special.loggamma",
    sympy.Max: "special.largest",
    sympy.Min: "special.smallest",
}
_STRUCTURE = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Piecewise, sympy.Tuple, Symbol, Primitive)
_LOGIC = (sympy.Rel, sympy.And, sympy.Or)


class Code(Symbol):
    """A symbol that the compiler made up, printed as it is named."""


class _Printer(StrPrinter):
    def __init__(self, names: Mapping[Symbol, str]) -> None:
        super().__init__()
        self.names = names

    def _print(self, node: Any, **options: Any) -> str:
        if isinstance(node, Expr) and node.is_number and not node.has(Primitive):
            return _literal(node)
        if isinstance(node, Symbol):
            return self.names.get(node) or (node.name if isinstance(node, Code) else _refuse(node))
        if isinstance(node, Primitive) or node.func in _FUNCTIONS:
            name = _FUNCTIONS.get(node.func, f"special.{node.func.__name__}")
            return f"{name}({self.stringify(node.args, ', ')})"
        if isinstance(node, sympy.Rel):
            return f"({self._real(node.lhs)} {node.rel_op} {self._real(node.rhs)})"
        if isinstance(node, _LOGIC):
            return f"({self.stringify(node.args, ' & ' if isinstance(node, sympy.And) else ' | ')})"
        return super()._print(node, **options) if isinstance(node, _STRUCTURE) else _refuse(node)

    def _real(self, side: Expr) -> str:
        return self._print(side) if side.is_number else f"jnp.real({self._print(side)})"

    def _print_Pow(self, node: sympy.Pow, rational: bool = False) -> str:
        base, exponent = node.args
        if exponent.is_Rational and exponent.q == 2 and abs(exponent) < 4:
            text, exponent = f"jnp.sqrt({self._print(base)})", 2 * exponent
        else:
            text = self.parenthesize(base, PRECEDENCE["Pow"])
        if exponent in (1, -1):
            return text if exponent == 1 else f"(1/{text})"
        return f"{text}**{self.parenthesize(exponent, PRECEDENCE['Pow'])}"

    def _print_Piecewise(self, node: sympy.Piecewise) -> str:
        *guarded, (otherwise, _) = node.args
        text = self._print(otherwise)
        for value, test in reversed(guarded):
            text = f"jnp.where({self._print(test)}, {self._print(value)}, {text})"
        return text


def _refuse(node: Basic) -> str:
    raise ValueError(
        f"There is no JAX code for {node.func.__name__} in {node}. Write it with other functions."
    )


def _literal(number: Expr) -> str:
    if number.is_Integer and abs(number) < 2**31:
        return str(number)
    value = complex(number.evalf(20))
    if value.imag or math.isnan(value.real):
        raise ValueError(f"The declaration leads to {number}, which is not a real number.")
    text = repr(value.real).replace("inf", "jnp.inf")
    return f"({text})" if value.real < 0 and not number.is_Number else text


def function_source(
    name: str,
    arguments: Sequence[Symbol],
    result: Any,
    doc: str,
    steps: Mapping[Symbol, Expr] | None = None,
) -> str:
    """`def name(*arguments, values)`, returning an expression, or a tuple or dict of them.

    Every other symbol of the user's is read from the dict `values`. `steps` defines, in order,
    the `Code` symbols that the result may use.
    """
    outputs = _leaves(result)
    needed = set().union(*(output.free_symbols for output in outputs))
    used: list[tuple[Symbol, Expr]] = []
    for symbol, definition in reversed(dict(steps or {}).items()):
        if symbol in needed:
            used.insert(0, (symbol, definition))
            needed |= definition.free_symbols
    read = sorted((s for s in needed - set(arguments) if not isinstance(s, Code)), key=str)
    # An argument other than r and y is a latent, whose own name may be any word.
    names = {symbol: symbol.name if symbol.name in ("r", "y") else "f" for symbol in arguments}
    for index, symbol in enumerate(read):
        plain = re.fullmatch("[A-Za-z][A-Za-z0-9_]*", symbol.name)
        names[symbol] = f"{symbol.name}_" if plain else f"p{index}"
    shared, outputs = sympy.cse(outputs, sympy.numbered_symbols("x", cls=Code), order="none")
    show = _Printer(names).doprint
    lines = [
        f"def {name}({', '.join([*(names[symbol] for symbol in arguments), 'values'])}):",
        f'"""{doc}"""',
        *(f"{names[symbol]} = values[{symbol.name!a}]" for symbol in read),
        *(f"{show(symbol)} = {show(definition)}" for symbol, definition in (*used, *shared)),
        f"return {_arranged(result, iter(map(show, outputs)))}",
    ]
    return "\n    ".join(lines) + "\n"


def _leaves(result: Any) -> list[Expr]:
    if isinstance(result, dict | tuple):
        parts = result.values() if isinstance(result, dict) else result
        return [leaf for part in parts for leaf in _leaves(part)]
    return [sympy.S(result)]


def _arranged(result: Any, texts: Any) -> str:
    if isinstance(result, dict):
        return "{" + ", ".join(f"{k!a}: {_arranged(v, texts)}" for k, v in result.items()) + "}"
    if isinstance(result, tuple):
        return "(" + " ".join(f"{_arranged(part, texts)}," for part in result) + ")"
    return next(texts)


def text_literal(source: str) -> str:
    """A string literal that keeps the source's lines readable."""
    return "'''\\\n" + source.replace("\\", "\\\\").replace("'''", "\\'\\'\\'") + "\\\n'''"


def on_numpy(
    arguments: Sequence[Symbol], result: Expr, steps: Mapping[Symbol, Expr] | None = None
) -> Callable[..., np.ndarray]:
    """The emitted form of one expression, as a NumPy function of (*arguments, values)."""
    source = function_source("formula", arguments, result, "One formula.", steps)
    return np.errstate(all="ignore")(load(f"{HEADER}\n\n{source}", on_numpy=True).formula)
