"""Declared laws beside their distribution functions in closed form, evaluated by mpmath."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import mpmath as mp
import numpy as np

from autoconj import Likelihood
from autoconj.likelihood.observations import LOWER, UPPER

INF = np.inf


class Law(NamedTuple):
    """`tails(y, f, a)` is P(Y <= y) and P(Y > y), where a is the law's one parameter."""

    formula: str
    support: str | tuple[float, float]
    a: float
    tails: Callable
    rows: list[tuple[float, float, float]]  # lower, upper, f


def symmetric(above):
    return lambda y, f, a: (above(f - y, a), above(y - f, a))


def normal_above(x, sigma):
    return mp.ncdf(-x / sigma)


def laplace_above(x, scale):
    return mp.exp(-x / scale) / 2 if x > 0 else 1 - mp.exp(x / scale) / 2


def student_above(x, nu):
    half = mp.betainc(nu / 2, 0.5, 0, nu / (nu + x**2), regularized=True) / 2
    return half if x > 0 else 1 - half


def huber_above(x, k):
    edge = mp.exp(-(k**2) / 2) / k
    total = 2 * edge + mp.sqrt(2 * mp.pi) * (2 * mp.ncdf(k) - 1)
    if x < 0:
        return 1 - huber_above(-x, k)
    inner = mp.sqrt(2 * mp.pi) * (mp.ncdf(k) - mp.ncdf(x))
    return (edge * mp.exp(-k * (x - k)) if x > k else edge + inner) / total


def two_modes(y, f, a):
    return [0.7 * mp.ncdf(s * (y - f)) + 0.3 * mp.ncdf(s * (y - f - a)) for s in (1, -1)]


def weibull(y, f, a):
    hazard = (y / mp.exp(f)) ** a
    return -mp.expm1(-hazard), mp.exp(-hazard)


def gamma_tails(shape, x):
    return tuple(mp.gammainc(shape, *ends, regularized=True) for ends in ((0, x), (x, mp.inf)))


def beta_tails(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True), mp.betainc(b, a, 0, 1 - x, regularized=True)


def poisson(y, f, a):
    return gamma_tails(y + 1, a * mp.exp(f))[::-1]


def inflated(y, f, a):
    below, above = poisson(y, f, 1)
    share = a / (1 + a)
    return share + (1 - share) * below, (1 - share) * above


def located(unit, far=40.0):
    """Intervals about f = 3 units: in each tail, around the mode, and narrow."""
    ends = [(a, INF) for a in (-far, -6, -0.3, 0.01, 1, 7, far)] + [(-INF, -far), (-INF, 0.4)]
    ends += [(-1, 2), (-far, 0.5), (0.5, 2.5), (-9, -8), (far, far + 0.01), (0.7, 0.7 + 1e-9)]
    return [((3 + a) * unit, (3 + b) * unit, 3 * unit) for a, b in ends]


def times(unit):
    ends = [(a, INF) for a in (1e-9, 0.3, 1.1, 4, 60)] + [(0, 1e-12), (-INF, 0.5), (-INF, 3)]
    ends += [(0.2, 2), (2, 3), (1.5, 1.5 + 1e-11)]
    return [(a * unit, b * unit, np.log(unit)) for a, b in ends]


SHARES = [
    (a, b, f)
    for a, b in [(0, 1e-6), (-INF, 0.3), (0.2, 0.6), (0.5, INF), (0.999, 1)]
    for f in (-2.0, 0.3, 5.0)
]
COUNTS = [(a, b, f) for a, b in [(0, 1), (1, INF), (0, 5), (3, 9), (40, INF)] for f in (-9, 1, 4)]
COUNTS += [
    (a, b, np.log(5000))
    for a, b in [(0, 4000), (0, 5010), (4990, INF), (7000, INF), (4900, 5150), (4999, 5001)]
]
GAUSSIAN = "-((y-f)/a)**2/2 - log(a) - log(2*pi)/2"
TWO_MODES = "log(0.7*exp(-(y-f)**2/2) + 0.3*exp(-(y-f-a)**2/2)) - log(2*pi)/2"
POISSON = "exp(y*f - exp(f) - loggamma(y+1))"
LAWS = {
    "gaussian": Law(GAUSSIAN, "real", 1.0, symmetric(normal_above), located(1.0)),
    "gaussian, small": Law(GAUSSIAN, "real", 1e-6, symmetric(normal_above), located(1e-6)),
    "gaussian, large": Law(GAUSSIAN, "real", 1e6, symmetric(normal_above), located(1e6)),
    "laplace": Law("-Abs(y-f)/a - log(2*a)", "real", 0.7, symmetric(laplace_above), located(1.0)),
    "cauchy": Law(
        "-log(1 + ((y-f)/a)**2) - log(pi*a)",
        "real",
        0.5,
        symmetric(lambda x, a: 0.5 - mp.atan(x / a) / mp.pi),
        located(1.0, far=1e6),
    ),
    "student": Law(
        "loggamma((a+1)/2) - loggamma(a/2) - log(pi*a)/2 - (a+1)/2*log(1 + (y-f)**2/a)",
        "real",
        0.4,
        symmetric(student_above),
        located(1.0, far=1e4),
    ),
    "huber": Law(
        "Piecewise((-(y-f)**2/2, Abs(y-f) < a), (a**2/2 - a*Abs(y-f), True))",
        "real",
        1.3,
        symmetric(huber_above),
        located(1.0),
    ),
    "two modes, far apart": Law(
        TWO_MODES,
        "real",
        150.0,
        two_modes,
        [(40, INF, 0), (-INF, 1, 0), (-1, 2, 0), (10, 140, 0), (5, 152, 0), (90, INF, 0)],
    ),
    "weibull": Law(
        "log(a) - log(y) + a*(log(y)-f) - exp(a*(log(y)-f))",
        "positive",
        2.5,
        weibull,
        times(1e-6) + times(1e6),
    ),
    "gamma": Law(
        "a*(log(a) - f) + (a-1)*log(y) - a*y*exp(-f) - loggamma(a)",
        "positive",
        0.02,
        lambda y, f, a: gamma_tails(a, a * y * mp.exp(-f)),
        times(10.0),
    ),
    "beta": Law(
        "loggamma(a) - loggamma(a/(1+exp(-f))) - loggamma(a/(1+exp(f)))"
        " + (a/(1+exp(-f)) - 1)*log(y) + (a/(1+exp(f)) - 1)*log(1-y)",
        (0.0, 1.0),
        6.0,
        lambda y, f, a: beta_tails(a / (1 + mp.exp(-f)), a / (1 + mp.exp(f)), y),
        SHARES,
    ),
    "poisson": Law("y*(f + log(a)) - a*exp(f) - loggamma(y+1)", "count", 1.0, poisson, COUNTS),
    "negative binomial": Law(
        "loggamma(y+a) - loggamma(a) - loggamma(y+1) + a*log(a) + y*f - (y+a)*log(a + exp(f))",
        "count",
        0.6,
        lambda y, f, a: beta_tails(a, y + 1, a / (a + mp.exp(f))),
        [*COUNTS, (3, INF, 40.0)],
    ),
    "zero-inflated": Law(
        f"log(Piecewise((a + exp(-exp(f)), Eq(y, 0)), ({POISSON}, True))) - log(1+a)",
        "count",
        0.4,
        inflated,
        COUNTS,
    ),
}


@cache
def declared(formula, support):
    return Likelihood.from_log_density(formula, params={"a": 1.3}, support=support)


def likelihood_of(law):
    return declared(law.formula, law.support).with_values({"a": np.float64(law.a)})


def censored_obs(lower, upper, support="real"):
    lower, upper = np.broadcast_arrays(*np.array([lower, upper], dtype=float))
    inside = np.where(np.isinf(upper), lower, upper / 2 + np.where(lower > -INF, lower, upper) / 2)
    return {"y": np.floor(inside) if support == "count" else inside, LOWER: lower, UPPER: upper}


def log_probability(law, lower, upper, f, a):
    """From whichever tails do not cancel."""
    low, high = {"real": (-INF, INF), "positive": (0, INF), "count": (-1, INF)}.get(
        law.support, law.support
    )
    lower -= law.support == "count"
    first = (0, 1) if lower <= low else law.tails(mp.mpf(lower), f, a)
    last = (1, 0) if upper >= high else law.tails(mp.mpf(upper), f, a)
    if first[0] < 0.5 < last[0] and first[0] + last[1] < 0.5:
        return mp.log1p(-first[0] - last[1])
    return mp.log(last[0] - first[0] if first[0] < 0.5 else first[1] - last[1])
