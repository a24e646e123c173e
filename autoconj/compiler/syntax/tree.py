"""A formula's text as a syntax tree. Nothing is simplified, and nothing a user wrote is run."""

import ast
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from autoconj.compiler.syntax.symbols import canonical
from autoconj.compiler.syntax.vocabulary import CONSTANTS, FUNCTIONS, MAX_DIGITS

# Far beyond any density in print, and small enough that recursion and SymPy stay safe.
MAX_LENGTH = 4000
MAX_DEPTH = 30

COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"\s+|(?P<word>{_NUMBER}|[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>&|−])")
_SPELLINGS = {"^": "**", "−": "-"}
_INFINITIES = ("oo", "inf", "Inf")


class Node(NamedTuple):
    """One operation of a formula.

    A leaf is "number", "symbol" or "constant", with its `text`, or "infinity" or "true". The others
    are "sum", "product", "negative", "reciprocal", "power", a function's name, a comparison such as
    "<=", "and", "or", "not", and "Piecewise", whose `args` alternate values and conditions.
    """

    operation: str
    args: tuple["Node", ...] = ()
    text: str = ""

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def symbols(self) -> set[str]:
        return {node.text for node in self.walk() if node.operation == "symbol"}

    def substitute(self, name: str, replacement: "Node") -> "Node":
        if self == Node("symbol", text=name):
            return replacement
        return self._replace(args=tuple(arg.substitute(name, replacement) for arg in self.args))


def read_tree(text: str, names: Collection[str]) -> Node:
    """The tree of `text`, which may use only these names. A ValueError says what is wrong."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than the limit of {MAX_LENGTH} characters")
    reader = _Reader(names)
    try:
        parsed = ast.parse(reader.masked(text), mode="eval")
    except (SyntaxError, MemoryError, RecursionError):
        raise ValueError("it is not a formula; check the brackets, and write 2*r for 2r") from None
    return reader.value(parsed.body, 0)


class _Reader:
    """Accepts the few kinds of Python syntax that arithmetic needs."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = {canonical(name): name for name in names}
        self.words: list[str] = []

    def masked(self, text: str) -> str:
        """Python's parser sees placeholders only, so `lambda` is a name like any other."""
        pieces, position, depth = [], 0, 0
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None:
                hint = ": write log, not np.log" if text[position] == "." else ""
                raise ValueError(f"the character {text[position]!r} is not allowed{hint}")
            position = token.end()
            if token["word"]:
                pieces.append(f"w{len(self.words)}")
                self.words.append(canonical(token["word"]))
            elif token["sign"]:
                pieces.append(_SPELLINGS.get(token["sign"], token["sign"]))
                depth += (token["sign"] == "(") - (token["sign"] == ")")
                _check_depth(depth)
        return " ".join(pieces)

    def value(self, node: ast.AST, depth: int) -> Node:
        _check_depth(depth)
        if word := self._word(node):
            return self._leaf(word)
        if isinstance(node, ast.UnaryOp):
            operand = self.value(node.operand, depth + 1)
            return Node("negative", (operand,)) if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.Call):
            return self._call(node, depth + 1)
        if isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.Add | ast.Sub):
                return Node("sum", self._chain(node, ast.Add, ast.Sub, "negative", depth))
            if isinstance(node.op, ast.Mult | ast.Div):
                return Node("product", self._chain(node, ast.Mult, ast.Div, "reciprocal", depth))
            if isinstance(node.op, ast.Pow):
                return Node(
                    "power", (self.value(node.left, depth), self.value(node.right, depth + 1))
                )
        raise ValueError("comparisons and pairs belong inside Piecewise((value, condition), ...)")

    def _chain(
        self, node: ast.AST, plain: type, inverse: type, inverted: str, depth: int
    ) -> tuple[Node, ...]:
        """A long sum leans left; walking it in a loop keeps its length out of the depth."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, plain | inverse):
            operand = self.value(node.right, depth + 1)
            operands.append(operand if isinstance(node.op, plain) else Node(inverted, (operand,)))
            node = node.left
        return self.value(node, depth), *reversed(operands)

    def _word(self, node: ast.AST) -> str | None:
        return self.words[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def _leaf(self, word: str) -> Node:
        if re.fullmatch(_NUMBER, word):
            mantissa, _, exponent = word.lower().partition("e")
            if len(mantissa) > MAX_DIGITS or abs(int(exponent or 0)) > MAX_DIGITS:
                raise ValueError(f"it holds a number of more than {MAX_DIGITS} digits")
            return Node("number", text=word)
        if word in self.names:
            return Node("symbol", text=self.names[word])
        if word in CONSTANTS:
            return Node("constant", text=word)
        if word in _INFINITIES:
            return Node("infinity")
        raise ValueError(
            f"the symbol {word!r} is not declared. It may use {', '.join(self.names.values())}; "
            "add any other name to params, or to known if it has a value for each row"
        )

    def _call(self, node: ast.Call, depth: int) -> Node:
        name = self._word(node.func)
        if name is None or node.keywords:
            raise ValueError("only named functions can be called; write * between factors")
        if name == "Piecewise":
            return self._piecewise(node.args, depth)
        if name not in FUNCTIONS:
            supported = ", ".join(sorted([*FUNCTIONS, "Piecewise"], key=str.lower))
            raise ValueError(f"the function {name!r} is not supported. These are: {supported}")
        _, arity = FUNCTIONS[name]
        if len(node.args) != arity and (arity is not None or len(node.args) < 2):
            raise ValueError(f"{name} takes {arity or 'two or more'} argument(s)")
        return Node(name, tuple(self.value(arg, depth) for arg in node.args))

    def _piecewise(self, args: list[ast.expr], depth: int) -> Node:
        pairs = [arg.elts for arg in args if isinstance(arg, ast.Tuple) and len(arg.elts) == 2]
        if not pairs or len(pairs) != len(args) or self._word(pairs[-1][1]) != "True":
            raise ValueError("Piecewise takes pairs (value, condition), the last with True")
        read = ((self.value(value, depth), self._condition(test, depth)) for value, test in pairs)
        return Node("Piecewise", tuple(part for pair in read for part in pair))

    def _condition(self, node: ast.AST, depth: int) -> Node:
        _check_depth(depth)
        if any(self._word(part) == "Piecewise" for part in ast.walk(node)):
            raise ValueError("a condition cannot hold another Piecewise")
        if self._word(node) == "True":
            return Node("true")
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            tests = tuple(self._condition(side, depth + 1) for side in (node.left, node.right))
            return Node("and" if isinstance(node.op, ast.BitAnd) else "or", tests)
        if isinstance(node, ast.Compare):
            sides = [self.value(side, depth) for side in (node.left, *node.comparators)]
            chained = zip(node.ops, sides, sides[1:], strict=False)
            return Node("and", tuple(Node(COMPARISONS[type(op)], (a, b)) for op, a, b in chained))
        if isinstance(node, ast.Call) and len(node.args) == 2 and not node.keywords:
            comparison = {"Eq": "==", "Ne": "!="}.get(self._word(node.func) or "")
            if comparison is not None:
                return Node(comparison, tuple(self.value(side, depth) for side in node.args))
        raise ValueError("a condition must be a comparison, such as y > 0, or True")


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
