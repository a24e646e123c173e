"""How long a declaration takes: parsing, proof, series, C, emission and its check."""

import importlib
import statistics
import time
from collections.abc import Callable
from functools import partial

from sympy.core.cache import clear_cache

import autoconj
from benchmarks import common

TYPICAL_SECONDS, LONGEST_SECONDS = 2.0, 10.0

# Declared as pseudo-likelihoods for labels, since several have no finite integral over a real y.
PHIS: dict[str, dict[str, float]] = {
    "sech(sqrt(r))**2.7": {},
    "exp(-r**(3/4))": {},
    "exp(1 - sqrt(1 + r))": {},
    "0.9*exp(-r/2) + 0.1*exp(-r/50)": {},
    "1/(1 + sqrt(r))": {},
    "sqrt(r)/sinh(sqrt(r))": {},
    "tanh(sqrt(r))/sqrt(r)": {},
    "log(1 + r)/r": {},
    "(1 - exp(-r))/r": {},
    "erfc(sqrt(r))": {},
    "sqrt(1 + r) - sqrt(r)": {},
    "1/(1 + r**a)": {"a": 0.7},
    "(1 - (1 + r)**(-a))/(a*r)": {"a": 2.0},
    "(exp(-a*r) - exp(-b*r))/((b - a)*r)": {"a": 1.0, "b": 2.0},
    "sqrt(r)**nu*besselk(nu, sqrt(r))": {"nu": 1.3},
}


def seconds(declare: Callable[[], object]) -> float:
    started = time.perf_counter()
    declare()
    return time.perf_counter() - started


def measure() -> tuple[float, list[tuple[str, float, float]]]:
    """The seconds to import, and each declaration's seconds at first and milliseconds again."""
    importing = seconds(partial(importlib.import_module, "likelihood_zoo"))
    zoo = importlib.import_module("likelihood_zoo")
    cases = {f"zoo.{name}()": getattr(zoo, name) for name in zoo.__all__ if name != "softmax"}
    cases["zoo.ordinal_probit(5)"] = partial(cases.pop("zoo.ordinal_probit()"), 5)
    for phi, params in PHIS.items():
        cases[phi] = partial(
            autoconj.Likelihood, phi, "1 - y*f", params=params, support="binary", pseudo=True
        )
    rows = []
    for label, declare in cases.items():
        clear_cache()
        rows.append((f"`{label}`", seconds(declare), 1000 * seconds(declare)))
    return importing, rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    measured = [common.in_fresh_process(measure) for _ in range(options.repeats)]
    importing, runs = zip(*measured, strict=True)
    first = [[row[1] for row in rows] for rows in runs]
    typical, longest = (
        common.spread([of(own) for own in first]) for of in (statistics.median, max)
    )
    common.write_report(
        "declaration",
        "Declaration times",
        f"Of {len(runs[0])} declarations, the median takes {typical} s and the slowest "
        f"{longest} s. The targets are {TYPICAL_SECONDS:g} and {LONGEST_SECONDS:g} s. Each is new "
        "to the process and starts with SymPy's cache emptied. Importing the compiler takes a "
        f"further {common.spread(importing)} s, once.",
        common.spread_note(options.repeats, "fresh processes"),
        common.table_of_spreads(["declaration", "first time (s)", "repeated (ms)"], runs),
        "`python -m benchmarks.declaration --data DIR` writes this page.",
        out=options.out,
    )


if __name__ == "__main__":
    main()
