"""Modules and results written by release 0.1 still run. Never regenerate `version1/`."""

import json
import shutil
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj.gp.model import model_to_fit

FOLDER = Path(__file__).parent / "version1"
F = np.array([-1.0, 0.4])


def emitted(name):
    module = {}
    exec((FOLDER / f"{name}.txt").read_text(), module)
    return module


@pytest.mark.parametrize(
    ("name", "known", "expected"),
    [
        ("student_t", {}, stats.t(3, F, 0.7).logpdf(2)),
        ("binomial", {"trials": 5}, stats.binom(5, special.expit(F)).logpmf(2)),
        ("ordinal_probit", {}, special.log_ndtr(F - 0.5)),
        ("erfc", {}, np.log(special.erfc((2 - F) / 2) * np.sqrt(np.pi) / 4)),
        ("truncated", {}, stats.truncnorm(-F / 0.7, np.inf, F, 0.7).logpdf(2)),
    ],
)
def test_an_emitted_module_gives_its_density(name, known, expected):
    likelihood = emitted(name)["model"]().likelihood
    np.testing.assert_allclose(likelihood.log_prob(2, F, known=known), expected, 1e-7)


def test_an_emitted_module_has_defaults_for_what_it_does_not_list():
    assert emitted("binomial")["model"]().likelihood.lowest_known == {"trials": 0}
    student = emitted("student_t")["model"]().likelihood
    assert (student.parameters_in("phi"), student.parameters_in("h")) == (("nu",), ("nu", "sigma"))
    with pytest.warns(UserWarning, match="divided by its total"):
        assert model_to_fit(emitted("truncated")["model"](), True).likelihood.is_renormalised


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::autoconj.ConvergenceWarning")
@pytest.mark.parametrize("method", ["cavi", "svi", "gibbs"])
def test_an_emitted_module_fits(method):
    x = np.linspace(0, 6, 60)
    y = np.sin(x) + 0.1 * np.random.default_rng(0).standard_t(3, 60)
    options = {"draws": 50, "warmup": 50, "chains": 1} if method == "gibbs" else {}
    fit = emitted("student_t")[method](x, y, **options)
    np.testing.assert_allclose(fit.predict([1.5, 4.5]), np.sin([1.5, 4.5]), atol=0.2)


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("condition", "compiled wrongly"),
        ("zero_one", "compiled wrongly"),
        ("censored", "refused today.*censored data"),
        ("tobit", "refused today.*censored data"),
        ("pseudo", "without normalising"),
        ("harmless_condition", None),
    ],
)
def test_a_result_with_a_wrong_model_opens_with_a_warning(name, warning, tmp_path):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        fit = autoconj.load(FOLDER / f"{name}.autoconj")
    expected = json.loads((FOLDER / "predict_f.json").read_text())[name]
    np.testing.assert_allclose(fit.predict_f([0.5, 2.5]), expected, 1e-9)
    assert "Declaration" in fit.model.likelihood.explain()
    if name == "censored":
        fit.save(tmp_path / "again")
        with pytest.warns(UserWarning, match=warning):
            autoconj.load(tmp_path / "again")


@pytest.mark.slow
def test_checkpoints_of_a_negative_binomial_that_had_no_exposure_resume(tmp_path):
    X, y, model = np.arange(6.0), np.array([0, 2, 1, 5, 9, 4]), autoconj.GP(zoo.negative_binomial())
    gibbs, svi = (
        shutil.copy(FOLDER / f"negative_binomial_{method}.checkpoint", tmp_path)
        for method in ("gibbs", "svi")
    )
    options = {"chains": 1, "draws": 4, "warmup": 2, "learn": False, "checkpoint": gibbs}
    with pytest.raises(ValueError, match="other data"):
        autoconj.gibbs(model, X, y, known={"exposure": 2.0}, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", autoconj.ConvergenceWarning)  # Both runs are tiny.
        last_draw = autoconj.gibbs(model, X, y, **options).draws["f"][0, -1]
        trace = autoconj.svi(model, X, y, steps=5, inducing=3, checkpoint=svi).elbo_trace
    np.testing.assert_allclose(last_draw[:3], [-0.09265859, 0.09050689, 0.50780703], atol=1e-8)
    np.testing.assert_allclose(trace[:3], [-20.6409484, -14.34478626, -14.34019373], atol=1e-7)
