"""Feeds the parser random text. `python -m tests.compiler.fuzz_parser 100000` is the long run."""

import argparse
import random
import time
import warnings
from collections import Counter

from sympy import Expr

from autoconj import Param
from autoconj.compiler.syntax.parse import parse
from autoconj.compiler.syntax.symbols import make_symbols
from autoconj.compiler.syntax.vocabulary import FUNCTIONS

SYMBOLS = make_symbols({"ν": Param(), "lambda": Param(bounds=(None, None))})
ATOMS = [*SYMBOLS, "r", "pi", "E", *"0129", "12", "999", "10**7"]
ATOMS += ["0.5", "1e-9", "1e99", "1e999", "0.123456789"]
NOISE = [
    *"()[]{},.:;=<>&|~@%#!$'\"\\\n\t\0 _*^-+/²∞٣",
    *("**", "//", "==", ":=", "0x1f", "1j", "1_0", "if", "for", "not", "import"),
    *("True", "None", "Piecewise", "Eq", "__class__"),
    '__import__("os")',
    "(" * 40,
    "-" * 400,
    "9" * 300,
]


def formula(rng, depth):
    """Well-formed text, which often asks for something huge or undefined."""
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(ATOMS)
    kind, a, b = rng.random(), formula(rng, depth - 1), formula(rng, rng.randrange(depth))
    if kind < 0.55:
        return rng.choice(["({}{}{})", "{}{}{}"]).format(a, rng.choice([*"+-*/^", "**", "**-"]), b)
    if kind < 0.95:
        name = rng.choice(list(FUNCTIONS))
        return f"{name}({a})" if FUNCTIONS[name][1] == 1 else f"{name}({a}, {b})"
    return f"Piecewise(({a}, {b} {rng.choice(['<', '>=', '=='])} {rng.choice(ATOMS)}), (1, True))"


def text(rng):
    written = formula(rng, rng.randrange(1, 5))
    for _ in range(rng.choice([0, 0, 1, 3])):
        at = rng.randrange(len(written) + 1)
        written = written[:at] + rng.choice(NOISE) + written[at + rng.randrange(3) :]
    return written


def fuzz(count, seed):
    """How many inputs were read and refused, and the slowest. Any other outcome raises."""
    rng, outcomes, slowest = random.Random(seed), Counter(), (0.0, "")
    for _ in range(count):
        written, started = text(rng), time.process_time()
        try:
            parsed = parse(written, SYMBOLS, "phi")
            assert isinstance(parsed, Expr) and parsed.free_symbols <= set(SYMBOLS.values())
            outcomes["read"] += 1
        except ValueError as error:
            assert str(error).startswith("Cannot read phi"), written
            outcomes["refused"] += 1
        except BaseException as error:
            error.add_note(f"The input was {written!r}")
            raise
        slowest = max(slowest, (time.process_time() - started, written))
    return outcomes, slowest


if __name__ == "__main__":
    import resource

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (600, 600))
    warnings.simplefilter("error")
    print(*fuzz(arguments.count, arguments.seed))
