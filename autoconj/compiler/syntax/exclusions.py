"""Branches of a log density that are -oo: the values of y that it rules out."""

from autoconj.compiler.syntax.tree import Node

_TRUE = Node("true")
_MINUS_INFINITY = (
    Node("negative", (Node("infinity"),)),
    Node("log", (Node("number", text="0"),)),
)


def split_exclusions(density: Node) -> tuple[Node, Node]:
    """The log density without its -oo branches, and the condition on which it takes none."""
    if density.operation == "sum":
        terms, conditions = zip(*map(split_exclusions, density.args), strict=True)
        return Node("sum", terms), Node("and", conditions)
    if density.operation != "Piecewise" or not any(x in _MINUS_INFINITY for x in density.walk()):
        return density, _TRUE
    kept: list[Node] = []
    allowed, earlier_fail = [], _TRUE
    for value, test in zip(density.args[::2], density.args[1::2], strict=True):
        if value not in _MINUS_INFINITY:
            finite, inner = split_exclusions(value)
            kept += [finite, test]
            allowed.append(Node("and", (earlier_fail, test, inner)))
        earlier_fail = Node("and", (earlier_fail, Node("not", (test,))))
    if not kept:
        return density, _TRUE
    return Node("Piecewise", (*kept[:-1], _TRUE)), Node("or", tuple(allowed))
