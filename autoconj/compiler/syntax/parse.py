"""Text or SymPy in, a checked SymPy expression out. Nothing that a user wrote is ever run."""

import ast
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from autoconj.compiler.common.time_limit import within
from autoconj.compiler.syntax.symbols import canonical
from autoconj.compiler.syntax.vocabulary import CONSTANTS, FUNCTIONS, MAX_DIGITS, check_size, power

MAX_LENGTH = 4000
MAX_DEPTH = 30
_SECONDS = 2.0

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"\s+|(?P<word>{_NUMBER}|[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>&|−])")
_SPELLINGS = {"^": "**", "−": "-"}
_COMPARISONS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((ast.Eq, "Eq"), sympy.Eq),
    **dict.fromkeys((ast.NotEq, "Ne"), sympy.Ne),
    ast.Lt: sympy.Lt,
    ast.LtE: sympy.Le,
    ast.Gt: sympy.Gt,
    ast.GtE: sympy.Ge,
}
_ARITHMETIC: dict[type, Callable[..., Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: power,
}


def as_text(expr: Any, what: str) -> str:
    """A declared expression as text, which is the form in which it is parsed and stored."""
    if isinstance(expr, str):
        return expr
    if isinstance(expr, Expr):
        try:
            text = within(_SECONDS, _Writer().doprint, expr)
        except (RecursionError, ValueError):
            text = None
        if text is None:
            raise ValueError(f"{what} is too large: the limit is {MAX_LENGTH} characters.")
        return text
    if isinstance(expr, numbers.Real) and not isinstance(expr, bool):
        return str(expr)
    raise TypeError(
        f"{what} must be a string, a SymPy expression or a number, not {type(expr).__name__}."
    )


def parse(expr: Any, symbols: Mapping[str, Symbol], what: str) -> Expr:
    """Read `expr`, which may use only `symbols`; `what` names it in errors."""
    text = as_text(expr, what)
    try:
        parsed = within(_SECONDS, _Reader(symbols).read, text)
        if parsed is None:
            raise ValueError("SymPy needs too long to build it; write it more simply")
    except (ValueError, TypeError, ArithmeticError, AttributeError, RuntimeError) as error:
        # SymPy reports an impossible expression with any of these.
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ValueError(f"Cannot read {what} = {shown!r}: {str(error).strip()}.") from None
    return parsed


class _Writer(StrPrinter):
    """Prints constants in a way that no parameter's name can capture."""

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: Expr) -> str:
        return "(4*atan(1))"

    def _print_Dummy(self, symbol: Symbol) -> str:
        return symbol.name


class _Reader:
    """Builds an expression from the few kinds of syntax node that arithmetic needs."""

    def __init__(self, symbols: Mapping[str, Symbol]) -> None:
        self.declared = list(symbols)
        self.names = CONSTANTS | {canonical(name): symbol for name, symbol in symbols.items()}
        self.words: list[str] = []

    def read(self, text: str) -> Expr:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than the limit of {MAX_LENGTH} characters")
        try:
            tree = ast.parse(self._masked(text), mode="eval")
        except (SyntaxError, MemoryError, RecursionError):
            raise ValueError(
                "it is not a formula; check the brackets, and write 2*r for 2r"
            ) from None
        return self._value(tree.body, 0)

    def _masked(self, text: str) -> str:
        """Python's parser sees placeholders only, so `lambda` is a name like any other."""
        pieces, position, depth = [], 0, 0
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None:
                raise ValueError(f"the character {text[position]!r} is not allowed")
            position = token.end()
            if token["word"]:
                pieces.append(f"w{len(self.words)}")
                self.words.append(canonical(token["word"]))
            elif token["sign"]:
                pieces.append(_SPELLINGS.get(token["sign"], token["sign"]))
                depth += (token["sign"] == "(") - (token["sign"] == ")")
                _check_depth(depth)
        return " ".join(pieces)

    def _word(self, node: ast.AST) -> str | None:
        return self.words[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def _value(self, node: ast.AST, depth: int) -> Expr:
        _check_depth(depth)
        if word := self._word(node):
            return self._atom(word)
        if isinstance(node, ast.UnaryOp):
            operand = self._value(node.operand, depth + 1)
            return -operand if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.Call):
            return check_size(self._call(node, depth + 1))
        # A long sum leans left in the tree; walking it in a loop keeps its length out of the depth.
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            steps.append((_ARITHMETIC[type(node.op)], node.right))
            node = node.left
        if not steps:
            raise ValueError(
                "comparisons and pairs belong inside Piecewise((value, condition), ...)"
            )
        result = self._value(node, depth + 1)
        for apply, right in reversed(steps):
            result = check_size(apply(result, self._value(right, depth + 1)))
        return result

    def _atom(self, word: str) -> Expr:
        if re.fullmatch(_NUMBER, word):
            mantissa, _, exponent = word.lower().partition("e")
            if len(mantissa) > MAX_DIGITS or abs(int(exponent or 0)) > MAX_DIGITS:
                raise ValueError(f"it holds a number of more than {MAX_DIGITS} digits")
            return sympy.Rational(Fraction(word))
        if word not in self.names:
            raise ValueError(
                f"the symbol {word!r} is not declared. It may use {', '.join(self.declared)}; "
                "add any other name to params"
            )
        return self.names[word]

    def _call(self, node: ast.Call, depth: int) -> Expr:
        name = self._word(node.func)
        if name is None or node.keywords:
            raise ValueError("only named functions can be called; write * between factors")
        if name == "Piecewise":
            return self._piecewise(node.args, depth)
        if name not in FUNCTIONS:
            supported = ", ".join(sorted([*FUNCTIONS, "Piecewise"], key=str.lower))
            raise ValueError(f"the function {name!r} is not supported. These are: {supported}")
        function, arity = FUNCTIONS[name]
        if len(node.args) != arity and (arity is not None or len(node.args) < 2):
            raise ValueError(f"{name} takes {arity or 'two or more'} argument(s)")
        return function(*(self._value(arg, depth) for arg in node.args))

    def _piecewise(self, args: list[ast.expr], depth: int) -> Expr:
        pairs = [arg.elts for arg in args if isinstance(arg, ast.Tuple) and len(arg.elts) == 2]
        if not pairs or len(pairs) != len(args) or self._word(pairs[-1][1]) != "True":
            raise ValueError("Piecewise takes pairs (value, condition), the last with True")
        return sympy.Piecewise(
            *((self._value(value, depth), self._condition(test, depth)) for value, test in pairs)
        )

    def _condition(self, node: ast.AST, depth: int) -> Any:
        _check_depth(depth)
        if any(self._word(part) == "Piecewise" for part in ast.walk(node)):
            raise ValueError("a condition cannot hold another Piecewise")
        if self._word(node) == "True":
            return sympy.true
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            join = sympy.And if isinstance(node.op, ast.BitAnd) else sympy.Or
            return join(*(self._condition(side, depth + 1) for side in (node.left, node.right)))
        if isinstance(node, ast.Compare):
            sides = [self._value(side, depth) for side in (node.left, *node.comparators)]
            tests = zip(node.ops, sides, sides[1:], strict=False)
            return sympy.And(*(_COMPARISONS[type(op)](a, b) for op, a, b in tests))
        if isinstance(node, ast.Call) and len(node.args) == 2 and not node.keywords:
            compare = _COMPARISONS.get(self._word(node.func))
            if compare is not None:
                return compare(*(self._value(side, depth) for side in node.args))
        raise ValueError("a condition must be a comparison, such as y > 0, or True")


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
