"""Batches, step sizes and when to stop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.svi.state import StepSizes
from autoconj.approximate.weights import WeightedDraws

# Large enough that the products with rows, not the M × M algebra, are most of a step's time.
DEFAULT_BATCH = 2048
# Steps between stopping tests, callbacks and checkpoints, each of which waits for the device.
ROUND_STEPS = 25

# Adam's rate halves every so many steps, from the first rate to the last. Held at the first, it
# scores 0.005 nats a row worse on held-out rows; the last lets a hard problem go on climbing.
_FIRST_RATE, _HALF_LIFE, _LAST_RATE = 0.15, 250, 0.04
# On small data it falls sooner and further. Points that still oscillated at the end would magnify
# rounding, until the same data in other units gave a visibly different fit.
_DECAY_ON_SMALL_DATA = 30, 0.005
# The rates above suit a batch of at least this many rows.
_FULL_BATCH = 1024
# Beyond this, a tiny batch would take minutes on a few hundred rows.
_LONGEST_STRETCH = 8.0
# q averages about this many rows for each inducing point: fewer are noisy, and more lag behind.
_REMEMBERED_ROWS = 70
# Noise would end a shorter fit by chance. On small data L-BFGS finishes, so steps need only get
# near. The most steps take about two minutes at the default sizes.
_FEWEST_STEPS, _FEWEST_ON_SMALL_DATA, _MOST_STEPS = 500, 150, 4500
# In nats a row for each step. At the slow rise, a hundred more steps gain about as much as another
# seed might. Only a fit that ends at six times that is worth a warning.
_SLOW_RISE, _FAST_RISE = 4e-5, 2.4e-4
_FEWEST_TO_JUDGE = 20  # steps, of which a slope and its error take the last half


@dataclass(frozen=True)
class Schedule:
    """The plan of the minibatch steps. It depends on nothing but these fields and the trace."""

    rows: int
    batch_size: int
    inducing: int
    steps: int | None
    seed: int
    weights: NDArray | None = None  # the sample weights

    @cached_property
    def total_weight(self) -> float:
        """The number of rows that the data count as."""
        return float(self.rows if self.weights is None else self.weights.sum())

    @cached_property
    def _draws(self) -> WeightedDraws | None:
        return None if self.weights is None else WeightedDraws(self.weights, self.batch_size)

    @property
    def batch_weight(self) -> float:
        """What a row of a batch counts as, unless its own weight is larger."""
        return self.rows / self.batch_size if self._draws is None else self._draws.threshold

    @property
    def small(self) -> bool:
        """Whether a pass over all rows costs about as little as a step."""
        return self.rows <= max(DEFAULT_BATCH, self.inducing)

    @property
    def _stretch(self) -> float:
        """A batch k times too small takes √k times the steps, each √k times shorter.

        Unstretched, batches of 64 rows score 0.03 nats a row worse on held-out rows.
        """
        shortfall = min(self.rows, _FULL_BATCH) / self.batch_size
        return float(np.clip(np.sqrt(shortfall), 1, _LONGEST_STRETCH))

    def batches(self, first: int, count: int) -> NDArray:
        """Row numbers, (count, batch_size), for the steps from `first` on."""
        if self.batch_size == self.rows:
            return np.broadcast_to(np.arange(self.rows), (count, self.rows))
        rng, wanted = np.random.default_rng([self.seed, first]), count * self.batch_size
        if self._draws is not None:
            return np.stack([self._draws.draw(rng) for _ in range(count)])
        sizes = (min(self.rows, wanted - done) for done in range(0, wanted, self.rows))
        drawn = np.concatenate([rng.choice(self.rows, size, replace=False) for size in sizes])
        return np.sort(drawn.reshape(count, -1), axis=1)

    def _adam_rates(self, steps: NDArray) -> NDArray:
        """In NumPy, since an Optax schedule would compile each of its operations."""
        half_life, last = _DECAY_ON_SMALL_DATA if self.small else (_HALF_LIFE, _LAST_RATE)
        halvings = steps / round(half_life * self._stretch)
        return np.maximum(_FIRST_RATE * 0.5**halvings, last) / self._stretch

    def step_sizes(self, first: int, scale: float) -> list[StepSizes]:
        """For the round of steps from `first` on. `scale` shortens them all."""
        steps = first + np.arange(ROUND_STEPS)
        adam = self._adam_rates(steps)
        # q starts as an average of all batches so far, and goes on as a moving one.
        remembered = min(2 * self.rows, _REMEMBERED_ROWS * max(self.inducing, 200))
        natural = np.maximum(2 / (2 + steps), min(self.batch_size / remembered, 0.5))
        # A step of size ρ cannot overshoot while precisions are above ρ/2 of their safe value.
        sizes = [
            StepSizes(scale * size, scale * rate, precision_floor=size, learning=True)
            for size, rate in zip(natural, adam, strict=True)
        ]
        return sizes if self.steps is None else sizes[: self.steps - first]

    def is_finished(self, trace: NDArray) -> bool:
        """The stopping rule, given each step's estimate of the ELBO so far."""
        if self.steps is not None:
            return len(trace) >= self.steps
        steps = len(trace) / self._stretch
        if steps < (_FEWEST_ON_SMALL_DATA if self.small else _FEWEST_STEPS):
            return False
        return steps >= _MOST_STEPS or self._rise(trace)[0] < _SLOW_RISE

    def was_cut_short(self, trace: NDArray) -> bool:
        """Whether the ELBO was rising fast at the end, beyond doubt, or it is too soon to tell."""
        if len(trace) < _FEWEST_TO_JUDGE:
            return True
        rise, error = self._rise(trace)
        return rise - 2 * error > _FAST_RISE

    def _rise(self, trace: NDArray) -> tuple[float, float]:
        """The slope of the trace's second half, in nats a row, and its standard error."""
        recent = trace[len(trace) // 2 :] * self._stretch / self.total_weight
        offsets = np.arange(len(recent)) - (len(recent) - 1) / 2
        slope = offsets @ recent / (offsets @ offsets)
        return float(slope), float(np.std(recent - slope * offsets) / np.linalg.norm(offsets))
