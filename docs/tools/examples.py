"""Runs the examples of a Markdown page, and collects what they print and draw.

An example is a `python` block. A `text` block straight after it stores what it prints, and an image
after that stores what it draws. A page's examples share one namespace.
"""

import ast
import contextlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n</details>\n)?"
    r"(?:\n(?P<random><!-- Monte Carlo output -->\n)?```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Outcome:
    """An example as its page stores it, and what running it gave."""

    stored: re.Match[str]
    printed: str
    figure: Figure | None


def examples(page: Path) -> list[re.Match[str]]:
    return list(_EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def stores_output(page: Path) -> bool:
    return any(found["printed"] is not None or found["picture"] for found in examples(page))


def run(page: Path, namespace: dict[str, Any]) -> Iterator[Outcome]:
    """Run each example in `namespace`. Its figure is closed when the next one starts."""
    pyplot.switch_backend("Agg")
    namespace["__name__"] = "example"
    for found in examples(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(with_strict_handlers(found["code"]), page.name, "exec"), namespace)
        text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        yield Outcome(found, text, pyplot.gcf() if pyplot.get_fignums() else None)
        pyplot.close("all")


def with_strict_handlers(code: str) -> ast.Module:
    """The example's syntax tree, in which a `try` that shows an error fails if there is none."""
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Try) and node.handlers and not node.orelse:
            node.orelse = ast.parse("raise AssertionError('The example raised nothing.')").body
    return tree
