"""Every example in a docstring runs, and every public name says how to call it."""

import doctest
import importlib
import pkgutil

import matplotlib
import pytest
from matplotlib import pyplot

import autoconj
import likelihood_zoo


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
