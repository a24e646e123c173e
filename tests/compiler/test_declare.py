"""What a declaration may be written as, what is refused, and how it travels."""

import copy
import enum
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import mpmath
import numpy as np
import pytest
import sympy
from scipy import special, stats

import autoconj
import likelihood_zoo as zoo
from autoconj import Likelihood, NotCompletelyMonotone, Param
from autoconj.likelihood.compiled import CompiledLikelihood
from autoconj.runtime import numerics

Y, F = np.array([-3.0, 0.5, 8.0]), np.array([0.0, 0.4, 1.0])
STUDENT = stats.t(3, F, 2).logpdf(Y)


@pytest.mark.parametrize(
    ("shape", "scale"), [("ν", "σ"), ("lambda", "beta"), ("N", "E"), ("pi", "jnp")]
)
def test_any_name_is_a_name(shape, scale):
    phi, h = f"(1 + r/{shape})^(-({shape} + 1)/2)", f"(y - f)/{scale}"
    likelihood = Likelihood(phi, h, params={shape: 3, scale: 2})
    np.testing.assert_allclose(likelihood.log_prob(Y, F), STUDENT)
    assert list(likelihood.params) == [shape, scale]


def test_sympy_expressions_with_any_assumptions():
    r, y, f = sympy.Symbol("r", negative=True), sympy.Symbol("y", integer=True), sympy.Symbol("f")
    scale = sympy.Symbol("E", positive=True)
    constant = 2 / (sympy.pi * sympy.sqrt(3) * scale * sympy.E)
    likelihood = Likelihood(
        sympy.E / (1 + r / 3) ** 2.0, (y - f) / scale, C=constant, params={"E": 2}
    )
    np.testing.assert_allclose(likelihood.log_prob(Y, F), STUDENT)


def test_special_functions_of_learned_parameters_have_gradients():
    scale = "(erf(a) + gamma(b) + Abs(c - 5) + Max(d, 1) + Min(d, 9) + atan(a) + erfc(b))"
    likelihood = Likelihood(
        "exp(-r/2)", f"(y - f)/{scale}", params={"a": 1, "b": 3, "c": 2, "d": 2}
    )

    def reference(a, b, c, d):
        total = special.erf(a) + special.gamma(b) + 5 - c + 2 * d + np.arctan(a) + special.erfc(b)
        return stats.norm(F, total).logpdf(Y).sum()

    with numerics():
        gradient = jax.jit(jax.grad(lambda lik: lik.log_density({"y": Y}, F).sum()))(likelihood)
    start = np.array([1.0, 3.0, 2.0, 2.0])
    for name, step in zip("abcd", 1e-6 * np.eye(4), strict=True):
        expected = (reference(*start + step) - reference(*start - step)) / 2e-6
        assert gradient.params[name].value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": "exp(-r/tau)"}, "'tau' is not declared"),
        ({"h": "y - f**2"}, "linear in f"),
        ({"h": "y - exp(f)"}, "linear in f"),
        ({"h": "y - f*sign(f)"}, "linear in f"),
        ({"h": "y"}, "h must depend on f"),
        ({"g": "y*f"}, "g must not contain f"),
        ({"C": "exp(f)"}, "C must not contain f"),
        ({"phi": "exp(-r*f)"}, "phi must not contain f"),
        ({"phi": "r*exp(-r)"}, r"phi\(0\) is zero"),
        ({"phi": "exp(-r)/sqrt(r)"}, r"phi\(0\) is infinite"),
        ({"phi": "log(1 + 1/r)"}, r"phi\(0\) is infinite"),
        ({"phi": "-exp(-r)"}, "not completely monotone"),
        ({"phi": "zeta(2 + r)"}, "'zeta' is not supported"),
        ({"support": "integers"}, "support must be"),
        ({"support": "ordinal"}, "needs levels"),
        ({"params": {"f": 1.0}}, "reserved"),
        ({"params": {"a b": 1.0}}, "cannot name"),
        ({"params": {"a": [1.0, 2.0]}}, "one number"),
        ({"params": {"a": -1.0}}, "must be positive"),
        ({"params": {"a": 1.0}, "known": ["a"]}, "taken"),
        ({"known": {"n": np.ones(3)}}, "Per-row"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        Likelihood(**{"phi": "exp(-r)", "h": "y - f", **options})


@pytest.mark.parametrize("options", [{"phi": np.exp}, {"phi": None}, {"params": [1]}, {"name": 3}])
def test_wrong_types(options):
    with pytest.raises(TypeError):
        Likelihood(**{"phi": "exp(-r)", "h": "y - f", **options})


def test_learning_is_confined_to_where_phi_is_monotone():
    assert Likelihood("exp(-r**a)", "y - f", params={"a": 0.7}).params["a"].bounds == (0, 1)
    with pytest.raises(NotCompletelyMonotone):
        Likelihood("exp(-r**a)", "y - f", params={"a": 1.5})
    light = Likelihood.from_log_density("-(y - f)**4")
    assert not light.is_super_gaussian and light.certificate is None
    with pytest.raises(ValueError, match="no augmentation"):
        light.omega_mean(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zoo.student_t().log_prob([1, 2], [1, 2, 3]), "broadcast"),
        (lambda: zoo.student_t().log_prob([1, np.nan], 0), "entry 1"),
        (lambda: zoo.student_t().omega_mean(np.nan), "finite"),
        (lambda: zoo.student_t().log_prob(1, 0, known={"n": 1}), "no known quantity 'n'"),
        (lambda: zoo.logistic().log_prob([1, 2], 0), "Binary"),
        (lambda: zoo.poisson().log_prob(1.5, 0), "whole number"),
    ],
)
def test_direct_calls_check_their_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bounds_that_the_user_did_not_set_are_reported():
    def power(a):
        return Likelihood("exp(-r**a)", "(y - f)/s", params={"a": a, "s": None})

    assert power(0.7).narrowed_bounds == {"a": (None, 1)}
    assert power(0.7).with_values({"a": 0.5}).narrowed_bounds == {"a": (None, 1)}
    assert power(Param(0.7, bounds=(0.2, 1))).narrowed_bounds == {}
    assert zoo.exponential_power().narrowed_bounds == {"shape": (0.25, 2)}
    assert zoo.exponential_power(Param(1.0, bounds=(0.5, 2))).narrowed_bounds == {}


def test_the_parameters_of_each_part_are_listed():
    found = {part: zoo.student_t().parameters_in(part) for part in ("phi", "h", "g", "C")}
    assert found == {"phi": ("nu",), "h": ("sigma",), "g": (), "C": ("nu", "sigma")}


class Word(enum.StrEnum):
    SCALE, H, SUPPORT = "s", "(y - f - k)/s", "real"


def test_text_of_any_string_type_stays_text():
    name, phi, known = np.array(["robust", "(1 + r/3)**-2", "k"])
    likelihood = Likelihood(
        phi,
        Word.H,
        params={Word.SCALE: 2},
        name=name,
        known=np.array([known]),
        support=Word.SUPPORT,
    )
    np.testing.assert_allclose(likelihood.log_prob(Y, F, known={"k": 0}), STUDENT)
    assert {type(x) for x in (likelihood.name, *likelihood.params, *likelihood.known)} == {str}
    module = {}
    exec(autoconj.emit(autoconj.GP(likelihood, autoconj.kernels.RBF(columns=[known]))), module)
    assert module["model"]().likelihood.name == "robust"


def test_declaring_from_threads_leaves_mpmath_alone():
    def declare(power):
        return Likelihood(f"(1 + r/3)**-{power}", "(y - f)/2").family

    with mpmath.workdps(21), ThreadPoolExecutor(4) as pool:
        assert set(pool.map(declare, [2.25, 2.75, 3.25, 3.75])) == {"gamma"}
        assert mpmath.mp.dps == 21


def test_a_name_cannot_become_code():
    name = "\"\"\"\nraise SystemExit\n'''\\"
    likelihood = Likelihood("exp(-r)\n", "y - f", name=name)
    assert likelihood.name == name
    assert likelihood.source.isascii() and "\nraise" not in likelihood.source


def test_the_source_is_what_runs():
    likelihood = zoo.student_t(3, 2)
    edited = likelihood.source.replace("return log_c(y, values)", "return 1 + log_c(y, values)")
    changed = CompiledLikelihood.from_source(edited, likelihood.params)
    np.testing.assert_allclose(changed.log_prob(Y, F), STUDENT + 1)


def test_fitted_values_give_the_same_source():
    likelihood = zoo.student_t(3, 2)
    stored = json.loads(json.dumps(likelihood.declaration()))
    loaded = Likelihood.from_declaration(stored, {"nu": Param(1e-3), "sigma": Param(1e-9)})
    assert loaded.source == copy.deepcopy(likelihood).source
    with pytest.raises(ValueError, match="keys"):
        Likelihood.from_declaration({**stored, "source": "1"})


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pickle_opens_in_a_new_process():
    likelihood = zoo.student_t(3, 2)
    script = (
        "import pickle, sys; likelihood, y, f = pickle.load(sys.stdin.buffer); "
        "pickle.dump(likelihood.log_prob(y, f), sys.stdout.buffer)"
    )
    payload = pickle.dumps((likelihood, Y, F))
    done = subprocess.run(
        [sys.executable, "-c", script], input=payload, capture_output=True, check=True
    )
    np.testing.assert_array_equal(pickle.loads(done.stdout), likelihood.log_prob(Y, F))
