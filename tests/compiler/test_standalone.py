"""The module from `emit` runs where SymPy cannot be imported."""

import subprocess
import sys

import numpy as np
import pytest

import autoconj
import likelihood_zoo as zoo
from tests.small_fits import BRIEF, NEW, X, Y, fits, regression

WITHOUT_SYMPY = """
import sys
sys.modules["sympy"] = None
import numpy as np
import emitted
data = np.load("data.npz")
fit = emitted.{method}(data["X"], data["y"], **{options})
np.save("predicted.npy", [*fit.predict_f(data["new"]), *fit.predict_interval(data["new"])])
fit.save("fit.autoconj")
"""


def imported(text):
    namespace = {}
    exec(text, namespace)
    return namespace


@pytest.mark.slow
@fits(["gibbs", "cavi", "svi"])
@pytest.mark.optimised
def test_same_results_without_sympy_and_they_can_be_saved(method, tmp_path):
    (tmp_path / "emitted.py").write_text(autoconj.emit(autoconj.GP(zoo.student_t())))
    np.savez(tmp_path / "data.npz", X=X, y=Y, new=NEW)
    script = WITHOUT_SYMPY.format(method=method, options=BRIEF.get(method, {}))
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for fit in regression(method, brief=True), autoconj.load(tmp_path / "fit.autoconj"):
        expected = [*fit.predict_f(NEW), *fit.predict_interval(NEW)]
        np.testing.assert_array_equal(np.load(tmp_path / "predicted.npy"), expected)


def test_the_source_is_held_verbatim_whatever_the_names():
    name = "ν ''' \"\"\" \\n {source}"
    likelihood = autoconj.Likelihood("exp(-r/2)", "(y - f)/σ", params={"σ": 2.0}, name=name)
    text = autoconj.emit(autoconj.GP(likelihood))
    again = imported(text)["model"]().likelihood
    assert (again.source, again.name, again.params["σ"].value) == (likelihood.source, name, 2.0)
    assert "\ndef log_phi(" in text and text.isascii()


def test_softmax_and_a_mean_function():
    module = imported(autoconj.emit(autoconj.GP(autoconj.Softmax(), mean=np.sin)))
    model = module["model"](np.sin)
    assert model.likelihood.support == "categorical" and model.mean.function is np.sin
    with pytest.raises(TypeError, match="as mean=function"):
        module["cavi"](X, Y > 1)


def test_only_a_model_is_emitted():
    with pytest.raises(TypeError, match="autoconj.GP"):
        autoconj.emit(zoo.student_t())
