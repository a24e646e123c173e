"""The manual is true: its examples run and print what it shows, and its links lead somewhere.

`python -m docs.tools.refresh` regenerates stored output that is out of date.
"""

import re

import pytest

from docs.tools.examples import PAGES, ROOT, examples, run, with_strict_handlers
from docs.tools.refresh import refresh_page

TUTORIAL = ROOT / "docs" / "tutorial.md"
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def assert_same_output(printed, stored):
    """Words must be equal. Numbers may differ a little, as optimisers do between machines."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", stored).split()
    now, then = ([float(n) for n in NUMBER.findall(text)] for text in (printed, stored))
    assert now == pytest.approx(then, rel=0.05, abs=0.01)


def run_and_compare(page):
    """Run a page's examples against what it stores, and return the names that they define."""
    namespace = {}
    for outcome in run(page, namespace):
        stored = outcome.stored
        if stored["random"]:  # rounding sends chains apart, so only the title can be compared
            assert_same_output(outcome.printed.splitlines()[0], stored["printed"].splitlines()[0])
        elif stored["printed"] is not None:
            assert_same_output(outcome.printed, stored["printed"])
        assert outcome.figure is not None or not stored["picture"]
    return namespace


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_and_compare(page)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_tutorial_runs_and_its_text_holds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_and_compare(TUTORIAL)
    table, posterior = names["table"], names["posterior"]
    assert list(table)[-1] == "gaussian"
    assert -table["gaussian"]["difference"] < 2 * table["gaussian"]["difference_se"]
    gain = names["gain"]["gain"]
    assert gain["Haiti"] > 0.8 * gain.sum() and gain.drop("Haiti").mean() > -0.05
    skew = posterior.summary()["likelihood.skew"]
    assert skew["median"] < -0.15 and abs(skew["95%"]) < 0.12
    assert 0.83 < names["inside"].mean() < 0.97
    assert names["again"].predict(names["new"]) == pytest.approx(posterior.predict(names["new"]))


def test_stale_output_is_noticed_and_refreshed(tmp_path):
    page = tmp_path / "page.md"
    text = "Before.\n\n```python\nprint('mean', 6 * 7)\n```\n\n```text\n{}\n```\n\nAfter.\n"
    for stale in "mean 50", "median 42":
        page.write_text(text.format(stale), encoding="utf-8")
        with pytest.raises(AssertionError):
            run_and_compare(page)
        refresh_page(page)
        assert page.read_text(encoding="utf-8") == text.format("mean 42")
        run_and_compare(page)


def test_an_example_fails_if_the_error_that_it_shows_is_not_raised():
    example = "try:\n    int({!r})\nexcept ValueError:\n    pass"
    exec(compile(with_strict_handlers(example.format("x")), "page", "exec"))
    with pytest.raises(AssertionError, match="raised nothing"):
        exec(compile(with_strict_handlers(example.format("1")), "page", "exec"))


def test_links_lead_to_files():
    broken = [
        f"{page.relative_to(ROOT)}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8"))
        if not (page.parent / target).exists()
    ]
    assert broken == []
