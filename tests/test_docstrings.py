"""Every example in a docstring runs, and every public name says how to call it."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import autoconj
import likelihood_zoo

REFERENCE = Path(__file__).parent.parent / "docs" / "api"
NAMESPACES = [autoconj, likelihood_zoo]
NAMESPACES += [getattr(autoconj, n) for n in ("estimators", "kernels", "means", "plots", "priors")]


def modules_with_examples():
    for package in autoconj, likelihood_zoo:
        found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for name in package.__name__, *(info.name for info in found):
            if ">>> " in importlib.util.find_spec(name).loader.get_source(name):
                yield name


@pytest.mark.slow
@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    # No names are given, so each example must work when pasted into a fresh interpreter.
    outcome = doctest.testmod(module, globs={}, optionflags=doctest.NORMALIZE_WHITESPACE)
    pyplot.close("all")
    assert outcome.attempted > 0 and outcome.failed == 0


def reference():
    """What the API reference lists: for each dotted name, the names of its members."""
    pages = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
    listed = {}
    for name, options in re.findall(r"^::: (\S+)\n((?: .*\n)*)", pages, re.M):
        members = re.search(r"members: \[(.*?)\]", options, re.S)
        listed[name] = re.findall(r"\w+", members[1]) if members else []
        if "filters: public" in options:
            listed[name] = pkgutil.resolve_name(name).__all__
    return listed


def exported():
    """Each function and class that a public namespace exports, by its dotted name."""
    return {
        f"{namespace.__name__}.{name}": getattr(namespace, name)
        for namespace in NAMESPACES
        for name in getattr(namespace, "__all__", None) or classes_in(namespace)
        if callable(getattr(namespace, name))
    }


def listed_members():
    """Each member that the reference lists. A field has no value on its class, so it gives None."""
    found = {}
    for name, members in reference().items():
        owner = pkgutil.resolve_name(name)
        bases = getattr(owner, "__mro__", ())
        fields = {field for base in bases for field in inspect.get_annotations(base)}
        for member in members:
            found[f"{name}.{member}"] = None if member in fields else getattr(owner, member)
    return found


def classes_in(module):
    classes = inspect.getmembers(module, inspect.isclass)
    return [name for name, cls in classes if name[0] != "_" and cls.__module__ == module.__name__]


def gaps_in_docstring(value):
    is_class = inspect.isclass(value)
    text = (inspect.cleandoc(value.__doc__ or "") if is_class else inspect.getdoc(value)) or ""
    gaps = [] if text else ["a summary"]
    if is_class and (inspect.isabstract(value) or issubclass(value, Exception)):
        return gaps
    signature = inspect.signature(value.__init__ if is_class else value)
    arguments = text.partition("Args:")[2].partition("Examples:")[0]
    described = " ".join(re.findall(r"^ +([\w*, ]+):", arguments, re.M))
    gaps += sorted(set(signature.parameters) - {"self", *re.findall(r"\w+", described)})
    if not is_class and signature.return_annotation is not None and "Returns:" not in text:
        gaps.append("Returns")
    return gaps if ">>> " in text else [*gaps, "Examples"]


def test_the_reference_lists_every_exported_name():
    listed = [*map(pkgutil.resolve_name, reference()), *listed_members().values()]
    assert [name for name, value in exported().items() if value not in listed] == []


def test_public_docstrings_give_arguments_result_and_an_example():
    methods = {
        name: member for name, member in listed_members().items() if inspect.isroutine(member)
    }
    # Users write these two and never call them, so their examples are those of their classes.
    del methods["autoconj.kernels.Stationary.correlation"]
    del methods["autoconj.kernels.Pairwise.covariance"]
    assert "autoconj.estimators.GPRegressor.fit" in methods and "autoconj.svi" in exported()
    gaps = {name: gaps_in_docstring(value) for name, value in (exported() | methods).items()}
    assert {name: missing for name, missing in gaps.items() if missing} == {}
