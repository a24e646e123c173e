"""Recognises censored data and point masses, which no density over y can describe.

Their formulas give some rows a probability where the others have a density. Dividing that by a
total over y would change the model, so they are refused.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from autoconj.compiler.common import probes
from autoconj.compiler.common.domain import Domain
from autoconj.compiler.common.precision import context
from autoconj.compiler.common.probes import Probe
from autoconj.compiler.normalise.measure import Total
from autoconj.compiler.syntax.reading import LATENTS, Reading
from autoconj.likelihood.supports import CONTINUOUS, from_line

_TOLERANCE = 1e-6  # Log densities nearer than this count as equal.
_FILLER = -30.0  # A branch as low as this only stands for "impossible".
_OUTCOMES = {
    "real": (-1e4, -9.0, -2.0, -0.5, 0.5, 2.0, 9.0, 1e4),
    "positive": (1e-200, 1e-3, 0.1, 0.5, 2.0, 9.0, 1e2),
    "count": (0.0, 1.0, 2.0, 3.0, 5.0, 9.0),
}
_ON_LINE = np.array([-30.0, -7.0, -2.0, -0.5, 0.5, 2.0, 7.0, 30.0])  # The same for a bounded y.
CENSORING_ADVICE = (
    "Declare the density of the uncensored value, and pass autoconj.Censored(lower, upper) as y: "
    "upper = inf where y is only known to exceed lower, and lower = -inf at a detection limit."
)


class CensoredData(ValueError):
    """The declaration describes censored rows or a point mass."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"{finding}. That describes censored data, but a likelihood must be one density over y "
            f"in every row. {CENSORING_ADVICE} For a point mass that is not censoring, fit a "
            "binary likelihood to whether y is at it, and a density to the other rows."
        )


def refuse_point_masses(reading: Reading) -> None:
    """Refuse a law for a continuous y that singles out one value of it."""
    low_end, high_end = reading.declaration.ends
    if reading.declaration.support not in CONTINUOUS or "y" not in reading.compared:
        return
    mp = context(30)
    for probe in probes.all_settings(reading.domains):
        for y in _thresholds(reading, probe):
            steps = [0, *[1e-20] * (y < high_end), *[-1e-20] * (y > low_end)]
            points = [mp.mpf(repr(y)) + step * (abs(y) or 1) for step in steps]
            at, *sides = reading.log_densities(probes.by_name(probe), points)
            low, high = np.fmin.reduce(sides) - _TOLERANCE, np.fmax.reduce(sides) + _TOLERANCE
            if np.any((at > _FILLER) & (at < 0) & ((at < low) | (at > high))):
                raise CensoredData(f"The formula has a point mass at y = {y:g}")


def refuse_censoring(
    reading: Reading, found: Sequence[Total], is_unbounded: Callable[[Probe], bool]
) -> None:
    """Refuse a formula whose total over y fails because it is the probability of a range of y."""
    support, known = reading.declaration.support, reading.known
    if reading.declaration.levels is not None:
        return
    outcomes = _OUTCOMES.get(support) or from_line(_ON_LINE, reading.declaration.ends).tolist()
    # A parameter on its bound may well make a density degenerate.
    free = {s: d for s, d in reading.domains.items() if not (d.is_data or d.is_fixed)}
    found = [t for t in found if all(d.low < t.probe[s] < d.high for s, d in free.items())]
    logs = [reading.log_densities(probes.by_name(total.probe), outcomes) for total in found]
    tails = [support != "count" and _is_certain_at_an_end(x) for x in logs]
    indicators = [
        all(total.probe[s] in (0, 1) or s.name in reading.compared for s in known)
        for total in found
    ]
    rows_with_density = {
        tuple(total.probe[symbol] for symbol in known)
        for total, is_indicator, x in zip(found, indicators, logs, strict=True)
        if total.is_constant and is_indicator and _depends_on_f(x)
    }
    for total, x, is_tail, is_indicator in zip(found, logs, tails, indicators, strict=True):
        if total.is_constant or not _depends_on_f(x) or is_unbounded(total.probe):
            continue
        where = probes.describe({symbol: total.probe[symbol] for symbol in known})
        if (limit := _detection_limit(reading, total.probe)) is not None:
            raise CensoredData(f"On one side of y = {limit:g}{where} the formula ignores y")
        # A density at another value of a parameter, in the same row, only shows a missing term.
        other_rows = rows_with_density - {tuple(total.probe[symbol] for symbol in known)}
        differs_by_row = (is_tail and not all(tails)) or (is_indicator and other_rows)
        if _is_monotone(x) and (differs_by_row or (is_tail and not total.is_finite)):
            raise CensoredData(f"The formula is a tail probability{where}, not a density in y")


def _thresholds(reading: Reading, probe: Probe, corners: bool = False) -> list[float]:
    """The values of y, the same for every f, at which a condition changes."""
    values, (low, high) = probes.by_name(probe), reading.declaration.ends
    first, second = (
        reading.typed.thresholds("y", {**values, reading.latent: f}, corners) for f in LATENTS[:2]
    )
    return [y for y in first if y in second and low <= y <= high]


def _detection_limit(reading: Reading, probe: Probe) -> float | None:
    """A threshold on one side of which every y has the same probability."""
    threshold = Domain(*reading.declaration.ends)
    for y in _thresholds(reading, probe, corners=True):
        for end in (threshold.high, threshold.low):
            side = [replace(threshold, start=y).towards(end, reach) for reach in (2, 4)]
            logs = reading.log_densities(probes.by_name(probe), side)
            if y != side[0] and np.array_equal(*logs) and _depends_on_f(logs):
                return y
    return None


@np.errstate(all="ignore")
def _depends_on_f(logs: np.ndarray) -> bool:
    return bool(np.any(np.ptp(logs, axis=1) > _TOLERANCE))


@np.errstate(all="ignore")
def _is_monotone(logs: np.ndarray) -> bool:
    steps = np.diff(logs, axis=0)
    return not (np.any(steps > _TOLERANCE) and np.any(steps < -_TOLERANCE))


@np.errstate(all="ignore")
def _is_certain_at_an_end(logs: np.ndarray) -> bool:
    """Whether f has no effect at the end where the formula is largest, as in a survival curve."""
    return any(
        np.ptp(end) < _TOLERANCE and np.all(end >= logs - _TOLERANCE) for end in logs[[0, -1]]
    )
