import math

import mpmath
import pytest
import sympy

import autoconj
from autoconj import Param, check_monotone
from tests.compiler.monotone_cases import MONOTONE

FURTHER_MONOTONE = [
    "(1 + sqrt(7*r) + 14*r/5 + 7*sqrt(7)*r**(3/2)/15)*exp(-sqrt(7*r))",
    "((1 + sqrt(3*r))*exp(-sqrt(3*r)))**0.3/(1 + r)**2",
    "(1 + sqrt(5*log(1 + r)) + 5*log(1 + r)/3)*exp(-sqrt(5*log(1 + r)))",
    "exp(-sqrt(r))/(1 + exp(-sqrt(r)))**2",
    "1/(2 + exp(sqrt(r)) + exp(-sqrt(r)))",
    "cosh(sqrt(r))/cosh(3*sqrt(r))",
    "1 - tanh(sqrt(r))**2",
    "erf(sqrt(r))/sqrt(r)",
    "exp(r)*erfc(sqrt(r))",
    "1 - erf(sqrt(r))",
    "sqrt(r)*besselk(1, sqrt(r))",
    "(1 + r)/(1 + 2*r)**2",
    "1/(1 + 3*r + r**2)",
    "2/(1 + r) - 2/(2 + r)",
    "1/(1 + log(1 + r))",
    "(1 - exp(-sqrt(r)))/sqrt(r)",
    "exp(-r/(1 + r))",
    "exp(-asinh(sqrt(r))**2)",
    "gamma(1 + r)/gamma(2.5 + r)",
    "(2 + 2*r)**-3.123456789",
    "2**-r",
    "Piecewise((exp(-r), y > 0), (1/(1 + r), True))",
]
NOT_MONOTONE = [
    ("exp(-r**2)", 2),
    ("exp(-r**1.01)", 2),
    ("1/(1 + r**2)", 2),
    ("(1 + r)*exp(-r)", 2),
    ("exp(-r)*cos(r)", 0),
    ("sech(r)", 2),
    ("(1 + 2*sqrt(r))*exp(-sqrt(r))", 1),
    ("(1 + r**2/10)*exp(-r)", 11),
    ("1.01/(1 + r) - 0.01/(1 + 2*r)", 7),
    ("(1 + r**2/29)*exp(-r)", 30),
    ("(1 + r**2/70)*exp(-r)", 71),
    ("(1 + (r/1e20)**2/10)*exp(-r/1e20)", 11),
    ("(1 + (r*1e20)**2/10)*exp(-r*1e20)", 11),
    ("exp(-r) - 1e-9*exp(-r/3)", 0),
    ("cosh(3*sqrt(r))/cosh(sqrt(r))", 1),
    ("1/(1 + exp(r))", 3),
    ("1/gamma(1 + r)", 1),
]


def signed_derivative(phi, order, point, **values):
    """(-1)^k phi^(k) by mpmath's finite differences, which share nothing with the search."""
    r = sympy.Symbol("r")
    function = sympy.lambdify(r, sympy.sympify(phi, rational=True).subs(values), "mpmath")
    with mpmath.workdps(60):
        return (-1) ** order * mpmath.diff(lambda t: function(point * (1 + t)), 0, order)


@pytest.mark.parametrize("phi", MONOTONE + FURTHER_MONOTONE)
def test_monotone_functions_are_proved(phi):
    certificate = check_monotone(phi)
    assert certificate.status == "proved"
    assert any("is completely monotone" in step for step in certificate.steps)


@pytest.mark.parametrize(("phi", "order"), NOT_MONOTONE)
def test_refutation_has_the_first_failing_order_and_a_true_witness(phi, order):
    certificate = check_monotone(phi)
    assert (certificate.status, certificate.order) == ("refuted", order)
    assert signed_derivative(phi, order, certificate.point) < 0


@pytest.mark.parametrize(
    ("phi", "order"),
    [("exp(-Piecewise((r/2, r < 1), (sqrt(r) - 1/2, True)))", 3), ("Max(1 - r, 0)**3", 5)],
)
def test_a_join_between_monotone_pieces_is_refuted(phi, order):
    certificate = check_monotone(phi)
    assert (certificate.status, certificate.order) == ("refuted", order)
    assert certificate.point == pytest.approx(1)


@pytest.mark.parametrize("phi", ["atan(1/(r - 1)) + 2", "1/(r - 1)**2", "sqrt(1 - r)", "-exp(-r)"])
def test_jumps_poles_and_wrong_signs_are_never_proved(phi):
    assert check_monotone(phi).status == "refuted"


@pytest.mark.slow
@pytest.mark.parametrize("phi", ["2*(exp(-r) - 1 + r)/r**2", "exp(-sqrt(r)*tanh(sqrt(r)))"])
def test_a_true_function_beyond_the_rules_is_numerical_and_says_what_was_tested(phi):
    certificate = check_monotone(phi)
    assert certificate.status == "numerical"
    assert "not a proof" in certificate.steps[0]
    assert "order 40" in certificate.steps[1]


@pytest.mark.parametrize(
    ("phi", "params"),
    [
        ("exp(-r**(p/2))", {"p": Param(1.5, bounds=(0, 2))}),
        ("w*exp(-r) + (1 - w)/(1 + r/k)", {"w": Param(0.5, bounds=(0, 1)), "k": None}),
        ("(1 + r/nu)**(-(nu + 1)/2)", {"nu": 4.0}),
        ("r**(nu/2)*besselk(nu, sqrt(2*nu*r))", {"nu": 1.3}),
        ("exp(-a*r) + (1 - a/(1 + a))/(1 + r)", {"a": 2.0}),
    ],
)
def test_proofs_cover_the_declared_bounds(phi, params):
    certificate = check_monotone(phi, params)
    assert certificate.status == "proved"
    for name, param in params.items():
        assert certificate.bounds[name] == getattr(param, "bounds", (0, math.inf))


@pytest.mark.parametrize(
    ("phi", "start", "bounds"),
    [
        ("exp(-r**(p/2))", 1.5, (0, 2)),
        ("exp(-r**(p/2))", 2.0, (0, 2)),
        ("p*exp(-r) + (1 - p)*exp(-r/9)", 0.9, (0, 1)),
        ("(1 + r/(p - 2))**(-(p + 1)/2)", 4.0, (2, math.inf)),
    ],
)
def test_default_bounds_are_narrowed_to_where_the_proof_holds(phi, start, bounds):
    certificate = check_monotone(phi, {"p": start})
    assert (certificate.status, certificate.bounds) == ("proved", {"p": bounds})


def test_parameters_that_constrain_each_other_get_ranges_that_do_not_overlap():
    bounds = check_monotone("(1 + a*sqrt(r))*exp(-b*sqrt(r))", {"a": 1.0, "b": 2.0}).bounds
    assert 1 < bounds["a"][1] <= bounds["b"][0] < 2


def test_stated_bounds_that_reach_a_failure_are_refused_with_the_remedy():
    certificate = check_monotone("exp(-r**(p/2))", {"p": Param(1.5, bounds=(0, 3))})
    assert certificate.status == "refuted"
    witness = ("exp(-r**(p/2))", certificate.order, certificate.point)
    assert signed_derivative(*witness, **certificate.values) < 0
    assert "p in (0, 2)" in certificate.steps[-1]


@pytest.mark.parametrize(("value", "status"), [(1.2345678, "proved"), (2.0000001, "refuted")])
def test_a_fixed_parameter_is_judged_at_its_value(value, status):
    assert check_monotone("exp(-r**(p/2))", {"p": Param(value, fixed=True)}).status == status


def test_a_phi_that_cannot_be_tested_is_refused():
    with pytest.raises(ValueError, match="neither proved"):
        check_monotone("besselk(r, 1)")


def test_a_declaration_keeps_learning_inside_the_certificate():
    likelihood = autoconj.Likelihood("exp(-r**(p/2))", "y - f", params={"p": 1.5})
    assert likelihood.params["p"].bounds == (0, 2)


def test_phi_must_be_monotone_for_every_y():
    with pytest.raises(autoconj.NotCompletelyMonotone, match="every value that y can take"):
        autoconj.Likelihood("exp(-r**((y + 1)/4))", "y - f", support="count")
