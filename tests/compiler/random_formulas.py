"""Random declarations from the formula grammar, each with its log density from SciPy.

A term is built as text and as a NumPy function side by side, so the two share no code with the
compiler. Terms serve as the location and scale of a law, which keeps every formula a density.
Run `python -m tests.compiler.random_formulas FIRST LAST` to try a range of seeds.
"""

import operator
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from autoconj import Likelihood, Param

KNOWN_VALUES = np.array([-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0])
LATENTS = np.array([-2.5, -1.0, 0.0, 0.5, 2.0])
OUTCOMES = {
    "real": [-2.0, 0.0, 0.5, 1.0],
    "positive": [0.5, 1.0, 4.0],
    "count": [0.0, 1.0, 2.0, 6.0],
    "binary": [0.0, 1.0],
}
COMPARISONS = {
    "{} > {}": operator.gt,
    "{} >= {}": operator.ge,
    "{} < {}": operator.lt,
    "{} <= {}": operator.le,
    "Eq({}, {})": operator.eq,
    "{} != {}": operator.ne,
}
REAL_FUNCTIONS = {
    "-({})": operator.neg,
    "Abs({})": np.abs,
    "sign({})": np.sign,
    "sqrt(({})**2)": np.abs,
    "tanh({})": np.tanh,
    "atan({})": np.arctan,
    "asinh({})": np.arcsinh,
    "erf({})": special.erf,
    "sin({})": np.sin,
    "({})^2/4": lambda x: x**2 / 4,
    "Max({}, 0)": lambda x: np.maximum(x, 0),
    "Min({}, 1)": lambda x: np.minimum(x, 1),
    "log1p(({})**2)": lambda x: np.log1p(x**2),
    "expm1(({})/4)": lambda x: np.expm1(x / 4),
}
POSITIVE_FUNCTIONS = {
    "exp(({})/3)": lambda x: np.exp(x / 3),
    "softplus({})": lambda x: np.logaddexp(0, x),
    "(0.5 + sigmoid({}))": lambda x: 0.5 + special.expit(x),
    "(0.25 + Phi({}))": lambda x: 0.25 + special.ndtr(x),
    "(1 + Abs({}))": lambda x: 1 + np.abs(x),
    "sqrt(1 + ({})**2)": lambda x: np.sqrt(1 + x**2),
    "cosh(({})/2)": lambda x: np.cosh(x / 2),
    "Max({}, 0.5)": lambda x: np.maximum(x, 0.5),
}
# (support, log density or (phi, h), SciPy's log density), in a location m and a scale s.
LAWS = [
    ("real", ("exp(-r/2)", "(y - {m})/{s}"), lambda y, m, s: stats.norm.logpdf(y, m, s)),
    ("real", ("exp(-sqrt(r))", "(y - {m})/{s}"), lambda y, m, s: stats.laplace.logpdf(y, m, s)),
    ("real", ("1/(1 + r/{s}**2)", "y - {m}"), lambda y, m, s: stats.cauchy.logpdf(y, m, s)),
    ("real", "-(y - {m})**2/(2*{s}**2)", lambda y, m, s: stats.norm.logpdf(y, m, s)),
    ("real", "-Abs(y - {m})/{s} - log(2*{s})", lambda y, m, s: stats.laplace.logpdf(y, m, s)),
    (
        "real",
        "-(y - {m})/{s} - exp(-(y - {m})/{s})",
        lambda y, m, s: stats.gumbel_r.logpdf(y, m, s),
    ),
    (
        "positive",
        ("exp(-r/2)", "(log(y) - {m})/{s}"),
        lambda y, m, s: stats.lognorm.logpdf(y, s, scale=np.exp(m)),
    ),
    (
        "positive",
        "{s}*(log(y) - {m}) - {m} - y*exp(-{m})",
        lambda y, m, s: stats.gamma.logpdf(y, s + 1, scale=np.exp(m)),
    ),
    (
        "count",
        "y*({m} + log({s})) - {s}*exp({m}) - loggamma(y + 1)",
        lambda y, m, s: stats.poisson.logpmf(y, s * np.exp(m)),
    ),
    (
        "count",
        "y*{m} - log(factorial(y)) - log(expm1(exp({m})))",
        lambda y, m, s: np.where(
            y > 0, stats.poisson.logpmf(y, np.exp(m)) - np.log(-np.expm1(-np.exp(m))), -np.inf
        ),
    ),
    (
        "binary",
        "y*{m}/{s} - softplus({m}/{s})",
        lambda y, m, s: special.log_expit((2 * y - 1) * m / s),
    ),
    ("binary", "log(Phi(y*{m}/{s}))", lambda y, m, s: special.log_ndtr((2 * y - 1) * m / s)),
]


class Term(NamedTuple):
    text: str
    value: Callable[[dict], np.ndarray]


class Grammar:
    """Terms in the known quantities k and j, and the parameters a (any sign) and b (positive)."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, options):
        options = list(options)
        return options[self.rng.integers(len(options))]

    def symbol(self, names="kkjab"):
        name = self.pick(names)
        return Term(name, lambda values: values[name])

    def number(self, options):
        number = self.pick(options)
        return Term(f"({number})", lambda _: number)

    def applied(self, functions, *terms):
        template, function = self.pick(functions.items())
        text = template.format(*(term.text for term in terms))
        return Term(text, lambda values: function(*(term.value(values) for term in terms)))

    def condition(self, depth):
        if depth and self.rng.random() < 0.3:
            joins = {"({}) & ({})": np.logical_and, "({}) | ({})": np.logical_or}
            return self.applied(joins, self.condition(0), self.condition(0))
        side = self.symbol()
        if self.rng.random() < 0.25:
            side = self.applied(
                {"{}*{}": operator.mul, "{} - {}": operator.sub}, side, self.symbol()
            )
        return self.applied(COMPARISONS, side, self.number([0, 0, 0, 1, -1, 0.5, 2]))

    def piecewise(self, branch, depth):
        choose = {"Piecewise(({1}, {0}), ({2}, True))": np.where}
        return self.applied(choose, self.condition(depth), branch(depth), branch(depth))

    def real(self, depth):
        kind = self.rng.integers(4) if depth else 0
        if kind == 0:
            return self.symbol() if self.rng.random() < 0.8 else self.number([-1, 0.5, 2])
        if kind == 1:
            return self.applied(REAL_FUNCTIONS, self.real(depth - 1))
        if kind == 2:
            return self.piecewise(self.real, depth - 1)
        joins = {"({} + {})/2": lambda a, b: (a + b) / 2, "({})*({})/4": lambda a, b: a * b / 4}
        return self.applied(joins, self.real(depth - 1), self.real(depth - 1))

    def positive(self, depth):
        kind = self.rng.integers(3) if depth else 0
        if kind == 0:
            return self.symbol("b") if self.rng.random() < 0.5 else self.number([0.5, 1, 3])
        if kind == 1:
            return self.applied(POSITIVE_FUNCTIONS, self.real(depth - 1))
        return self.piecewise(self.positive, depth - 1)


def check_random_declaration(seed):
    """Declare the formula of this seed, and compare `log_prob` with SciPy on a grid."""
    grammar = Grammar(seed)
    support, template, reference = LAWS[seed % len(LAWS)]
    shift, scale, slope = grammar.real(2), grammar.positive(2), grammar.positive(1)
    texts = {"m": f"(f/{slope.text} + {shift.text})", "s": f"({scale.text})"}
    values = {"a": grammar.pick([-1.0, 0.0, 0.5, 2.0]), "b": grammar.pick([0.5, 1.0, 2.0])}
    fixed = grammar.rng.random() < 0.3
    params = {"a": Param(values["a"], bounds=(-3, 3), fixed=fixed), "b": values["b"]}
    options = {"params": params, "known": ["k", "j"], "support": support}
    if isinstance(template, str):
        formulas = [template.format(**texts)]
        declare = Likelihood.from_log_density
    else:
        formulas, declare = [part.format(**texts) for part in template], Likelihood
    y, f, k, j = np.meshgrid(OUTCOMES[support], LATENTS, KNOWN_VALUES, KNOWN_VALUES)
    values |= {"k": k, "j": j}
    expected = reference(y, f / slope.value(values) + shift.value(values), scale.value(values))
    try:
        found = declare(*formulas, **options).log_prob(y, f, known={"k": k, "j": j})
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    except Exception as error:
        error.add_note(f"Seed {seed}: {formulas}, {params}")
        raise


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            check_random_declaration(number)
        except Exception as failure:
            print(failure.__notes__[0], repr(failure)[:400], sep="\n    ", flush=True)
