"""The values that a symbol other than r can take."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from autoconj.likelihood.supports import ordinary_value


@dataclass(frozen=True)
class Domain:
    """A range, with low == high for a fixed value.

    `is_data` marks y, known quantities and latents, whose range no certificate can narrow. `marks`
    are values at which the result must be checked: 0, and each side of every condition.
    """

    low: float
    high: float
    start: float | None = None
    integer: bool = False
    is_data: bool = False
    marks: tuple[float, ...] = ()
    is_latent: bool = False

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    @property
    def typical(self) -> float:
        """The starting value, or else an ordinary value inside the range."""
        if self.start is not None:
            return self.start
        if self.integer and self.low <= 1 <= self.high:
            return 1.0
        return self._allowed(ordinary_value(self.low, self.high))

    def towards(self, end: float, reach: float) -> float:
        """A value between `typical` (reach 1) and one end of the range (reach infinite)."""
        if math.isfinite(end):
            return self._allowed(end + (self.typical - end) / reach)
        step = max(abs(self.typical), 1.0) * (reach - 1)
        return self._allowed(self.typical + math.copysign(step, end))

    def around(self, thresholds: Sequence[float]) -> list[float]:
        """The thresholds in the range, and a value in each gap: whole, if there is room."""
        inside = [x for x in thresholds if self.low <= x <= self.high]
        points = list(inside)
        for low, high in itertools.pairwise([self.low, *inside, self.high] if inside else []):
            whole = math.floor(low) + 1 if math.isfinite(low) else math.ceil(high) - 1
            points.append(float(whole) if low < whole < high else (low + high) / 2)
        return list(dict.fromkeys(map(self._allowed, points)))

    def _allowed(self, value: float) -> float:
        if not self.integer:
            return value
        if (self.low, self.high) == (-1, 1):  # Binary labels, which skip 0.
            return math.copysign(1.0, value)
        return float(round(value))
