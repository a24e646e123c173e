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
from autoconj.likelihood.tilted.law import Tilted
from autoconj.results.gaussian import EvidenceFit, VariationalFit
from autoconj.results.sampled import SampledFit

DOCS = Path(autoconj.__file__).parent.parent / "docs"
REFERENCE_PAGES = ["api.md", "scikit-learn.md"]
# Users get these from a call, and never construct them.
RETURNED_CLASSES = [VariationalFit, EvidenceFit, SampledFit, Tilted]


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


def public_callables():
    """Each public function and class, and each of their methods that the reference lists."""
    namespaces = [autoconj, autoconj.estimators, autoconj.plots, likelihood_zoo]
    namespaces += [autoconj.kernels, autoconj.means, autoconj.priors]
    manual = "".join((DOCS / page).read_text(encoding="utf-8") for page in REFERENCE_PAGES)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.S))
    found = {}
    for namespace in namespaces:
        for name in getattr(namespace, "__all__", None) or classes_in(namespace):
            if callable(value := getattr(namespace, name)):
                found[value] = f"{namespace.__name__}.{name}"
    for cls in [*filter(inspect.isclass, list(found)), *RETURNED_CLASSES]:
        for name, method in inspect.getmembers(cls, inspect.isroutine):
            is_ours = str(getattr(method, "__module__", "")).startswith("autoconj")
            if not is_ours or not re.search(rf"[`.]{name}[`(]", code):
                continue
            if "obs" not in inspect.signature(method).parameters:  # those serve inference only
                found.setdefault(method, f"{cls.__name__}.{name}")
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


def test_public_docstrings_give_arguments_result_and_an_example():
    public = public_callables()
    assert {"autoconj.svi", "GPRegressor.fit", "SampledFit.to_arviz"} <= set(public.values())
    gaps = {name: gaps_in_docstring(value) for value, name in public.items()}
    assert {name: missing for name, missing in gaps.items() if missing} == {}
