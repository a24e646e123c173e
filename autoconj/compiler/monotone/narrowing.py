"""The widest parameter ranges around the starting values on which a proof's conditions hold."""

import math
from collections.abc import Callable, Mapping

from sympy import Expr, Symbol

from autoconj.compiler.common.domain import Domain
from autoconj.compiler.monotone.intervals import Box

Ranges = dict[Symbol, tuple[float, float]]


def widen(
    ranges: Ranges, domains: Mapping[Symbol, Domain], conditions: list[Expr], r: Symbol
) -> Ranges:
    """Move each end of `ranges` towards its declared bound, while the conditions stay >= 0."""
    ranges = dict(ranges)

    def moved(symbol: Symbol, side: int, end: float) -> tuple[float, float]:
        return (end, ranges[symbol][1]) if side == 0 else (ranges[symbol][0], end)

    # Half-way first, so that parameters which constrain each other share the room.
    for share in (0.5, 1.0):
        for symbol, domain in domains.items():
            for side, bound in enumerate((domain.low, domain.high)):

                def holds(end: float, symbol: Symbol = symbol, side: int = side) -> bool:
                    box = Box(r, ranges | {symbol: moved(symbol, side, end)})
                    return all(map(box.is_nonnegative, conditions))

                current = ranges[symbol][side]
                end = _furthest(holds, current, bound)
                if end != bound and share < 1:
                    end = current + share * (end - current)
                ranges[symbol] = moved(symbol, side, end)
    return ranges


def _furthest(holds: Callable[[float], bool], good: float, bad: float) -> float:
    if holds(bad):
        return bad
    if math.isinf(bad):
        bad = good + math.copysign(1e4 * max(abs(good), 1), bad)
    for _ in range(44):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    rounded = round(good, 6) + 0.0  # A limit such as 2 should come out as 2.
    return rounded if holds(rounded) else good
