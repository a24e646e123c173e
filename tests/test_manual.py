"""The manual is true: its examples run and their assertions hold, and its links lead somewhere."""

import ast
import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def with_strict_handlers(example):
    """The example's syntax tree, in which a `try` that shows an error fails if there is none."""
    tree = ast.parse(example)
    for node in ast.walk(tree):
        if isinstance(node, ast.Try) and node.handlers and not node.orelse:
            node.orelse = ast.parse("raise AssertionError('The example raised nothing.')").body
    return tree


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.parent == ROOT else pytest.mark.slow)
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(with_strict_handlers(example), page.name, "exec"), namespace)


def test_an_example_fails_if_the_error_that_it_shows_is_not_raised():
    example = "try:\n    int({!r})\nexcept ValueError:\n    pass"
    exec(compile(with_strict_handlers(example.format("x")), "page", "exec"))
    with pytest.raises(AssertionError, match="raised nothing"):
        exec(compile(with_strict_handlers(example.format("1")), "page", "exec"))


def test_links_lead_to_files():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8"))
        if not (page.parent / target).exists()
    ]
    assert broken == []
