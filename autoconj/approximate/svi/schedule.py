"""Batches, step sizes and when to stop: search while the bound climbs, then cool down."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.svi.sums import Rates

DEFAULT_BATCH = 2048
ROUND_STEPS = 25
AUGMENTED_STEPS = 25

_ADAM_RATE, _DECAY_STEPS = 0.15, 100
_STILL_STEPS, _WARMING_STEPS = 3, 10
# The natural parameters remember about this many rows for each inducing point.
_REMEMBERED_ROWS = 70
_FEWEST_SEARCH_STEPS, _MOST_SEARCH_STEPS = 250, 3000
# In nats a row for each step. Cooling gains more than a search that climbs slower than this.
_SLOW_CLIMB = 1.2e-4
_FEWEST_TO_JUDGE = 10
_SHORTEST_STRIDE = 0.2
_PLACING_ROUNDS = 2


class Cooling(NamedTuple):
    """The steps between which the rates fall to nothing."""

    first: int
    last: int


@dataclass(frozen=True)
class Schedule:
    rows: int
    batch_size: int
    inducing: int
    steps: int | None
    exact: bool  # whether the steps go on from the augmented bound to the exact one
    seed: int

    @property
    def small(self) -> bool:
        """Whether a pass over all rows costs about as little as a step."""
        return self.rows <= max(DEFAULT_BATCH, self.inducing)

    @property
    def _patience(self) -> float:
        """A small batch is noisier, so it takes more and smaller steps."""
        return min(max(1.0, min(self.rows, 1024) / self.batch_size) ** 0.5, 8.0)

    def batches(self, first: int, count: int) -> NDArray:
        """Row numbers (count, batch_size), which depend on nothing but the seed and the step."""
        if self.batch_size == self.rows:
            return np.broadcast_to(np.arange(self.rows), (count, self.rows))
        rng, wanted = np.random.default_rng([self.seed, first]), count * self.batch_size
        sizes = (min(self.rows, wanted - done) for done in range(0, wanted, self.rows))
        drawn = np.concatenate([rng.choice(self.rows, size, replace=False) for size in sizes])
        return np.sort(drawn.reshape(count, -1), axis=1)

    def rates(self, step: int, cooling: Cooling | None, caution: float) -> Rates:
        """The rates at a step. `caution` is 1, or less once a step has overflowed."""
        heat = 1.0
        if cooling is not None:
            heat = min(1.0, (cooling.last - step) / (cooling.last - cooling.first))
        remembered = min(2 * self.rows, _REMEMBERED_ROWS * max(self.inducing, 200))
        steady = min(self.batch_size / remembered, 0.5) * (0.3 + 0.7 * heat)
        natural = caution * max(steady, 2 / (2 + step))
        warmth = min(max(step - _STILL_STEPS + 1, 0) / _WARMING_STEPS, 1.0)
        decay = (1 + step / (_DECAY_STEPS * self._patience)) ** -0.5
        adam = caution * _ADAM_RATE * warmth * decay * heat / self._patience
        refining = step >= AUGMENTED_STEPS
        # A step of size ρ cannot overshoot while precisions are above ρ/2 of their safe value.
        return Rates(
            natural, adam, natural / caution if refining else 1.0, self.exact and refining, True
        )

    def cooling(self, trace: NDArray) -> Cooling | None:
        """When to cool down, or None while the search should go on."""
        if self.steps is not None:
            return Cooling(self.steps // 2, self.steps)
        # On small data the closing passes finish the parameters, so the steps need only get near.
        step, fewest = len(trace), int(_FEWEST_SEARCH_STEPS * (0.3 if self.small else 1))
        if step < fewest * self._patience:
            return None
        climb, error = self._climb(trace)
        if climb + min(error, 0.5) < 1 or step >= _MOST_SEARCH_STEPS * self._patience:
            return Cooling(step, step + max(fewest, step // 2))
        return None

    def places_anew(self, step: int, cooling: Cooling | None) -> bool:
        """Whether the lengthscales are now roughly known, with time left to use new points."""
        due = ROUND_STEPS * round(_PLACING_ROUNDS * self._patience)
        return step == due and (cooling is None or cooling.last >= 3 * due)

    def stride_share(self, trace: NDArray) -> float:
        """How much of their stride the inducing points take, by how fast the bound still climbs.

        Once they have found their places their steps are noise, and a kernel that adapts to that
        noise grows ever smoother and worse.
        """
        if len(trace) < 2 * ROUND_STEPS:
            return 1.0
        return float(np.clip(self._climb(trace)[0], _SHORTEST_STRIDE, 1.0))

    def has_levelled(self, search: NDArray) -> bool:
        """Whether a search with this trace was not plainly still climbing when it ended."""
        if len(search) < _FEWEST_TO_JUDGE:
            return False
        climb, error = self._climb(search)
        return climb - 2 * error < 2

    def _climb(self, trace: NDArray) -> tuple[float, float]:
        """The slope of the trace's second half and its standard error, in units of a slow climb."""
        recent = trace[len(trace) // 2 :] * self._patience / (_SLOW_CLIMB * self.rows)
        offsets = np.arange(len(recent)) - (len(recent) - 1) / 2
        slope = offsets @ recent / (offsets @ offsets)
        return float(slope), float(np.std(recent - slope * offsets) / np.linalg.norm(offsets))
