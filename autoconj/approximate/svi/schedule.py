"""Batches, step sizes and when to stop: search while the ELBO rises, then cool down."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import optax
from numpy.typing import NDArray

from autoconj.approximate.svi.state import StepSizes

# Large enough that the products with rows, not the M × M algebra, are most of a step's time.
DEFAULT_BATCH = 2048
# Steps between stopping tests, callbacks and checkpoints, each of which waits for the device.
ROUND_STEPS = 25

# Adam's rate halves every so many steps, from the first rate to the last. Held at the first, it
# scores 0.005 nats a row worse on held-out rows; the last lets a hard problem go on climbing.
_FIRST_RATE, _HALF_LIFE, _LAST_RATE = 0.15, 250, 0.04
# The rates above suit a batch of at least this many rows.
_FULL_BATCH = 1024
# Beyond this, a tiny batch would take minutes on a few hundred rows.
_LONGEST_STRETCH = 8.0
# q averages about this many rows for each inducing point: fewer are noisy, and more lag behind.
_REMEMBERED_ROWS = 70
# A shorter trace is too noisy to judge. On small data L-BFGS finishes, so steps need only get near.
_FEWEST_STEPS, _FEWEST_ON_SMALL_DATA, _MOST_STEPS = 250, 75, 3000
# In nats a row for each step. Cooling down gains more than a search that rises slower than this.
_SLOW_RISE = 1.2e-4


class Cooldown(NamedTuple):
    """The steps between which Adam's rate falls to 0."""

    first: int
    last: int


@dataclass(frozen=True)
class Schedule:
    """The plan of the minibatch steps. It depends on nothing but these fields and the trace."""

    rows: int
    batch_size: int
    inducing: int
    steps: int | None
    seed: int

    @property
    def small(self) -> bool:
        """Whether a pass over all rows costs about as little as a step."""
        return self.rows <= max(DEFAULT_BATCH, self.inducing)

    @property
    def _stretch(self) -> float:
        """A batch k times too small takes √k times the steps, each √k times shorter."""
        shortfall = min(self.rows, _FULL_BATCH) / self.batch_size
        return float(np.clip(np.sqrt(shortfall), 1, _LONGEST_STRETCH))

    def batches(self, first: int, count: int) -> NDArray:
        """Row numbers, (count, batch_size), for the steps from `first` on."""
        if self.batch_size == self.rows:
            return np.broadcast_to(np.arange(self.rows), (count, self.rows))
        rng, wanted = np.random.default_rng([self.seed, first]), count * self.batch_size
        sizes = (min(self.rows, wanted - done) for done in range(0, wanted, self.rows))
        drawn = np.concatenate([rng.choice(self.rows, size, replace=False) for size in sizes])
        return np.sort(drawn.reshape(count, -1), axis=1)

    def adam_rate(self, cooldown: Cooldown | None) -> optax.Schedule:
        """Adam's rate at each step: exponential decay, then a straight line to 0."""
        first_rate, last_rate = _FIRST_RATE / self._stretch, _LAST_RATE / self._stretch
        half_life = round(_HALF_LIFE * self._stretch)
        search = optax.exponential_decay(first_rate, half_life, 0.5, end_value=last_rate)
        if cooldown is None:
            return search
        first, last = cooldown
        to_zero = optax.linear_schedule(float(search(first)), 0.0, last - first)
        return optax.join_schedules([search, to_zero], [first])

    def step_sizes(self, first: int, cooldown: Cooldown | None, scale: float) -> list[StepSizes]:
        """For the round of steps from `first` on. `scale` shortens them all."""
        steps = first + np.arange(ROUND_STEPS)
        adam = np.asarray(self.adam_rate(cooldown)(steps))
        # q starts as an average of all batches so far, and goes on as a moving one.
        remembered = min(2 * self.rows, _REMEMBERED_ROWS * max(self.inducing, 200))
        natural = np.maximum(2 / (2 + steps), min(self.batch_size / remembered, 0.5))
        # A step of size ρ cannot overshoot while precisions are above ρ/2 of their safe value.
        return [
            StepSizes(scale * size, scale * rate, precision_floor=size, learning=True)
            for step, size, rate in zip(steps, natural, adam, strict=True)
            if cooldown is None or step < cooldown.last
        ]

    def cooldown(self, trace: NDArray) -> Cooldown | None:
        """The stopping rule: None while the search should go on, given its ELBO estimates."""
        if self.steps is not None:
            return Cooldown(self.steps // 2, self.steps)
        step, fewest = len(trace), _FEWEST_ON_SMALL_DATA if self.small else _FEWEST_STEPS
        if step < fewest * self._stretch:
            return None
        if self._rise(trace)[0] < 1 or step >= _MOST_STEPS * self._stretch:
            return Cooldown(step, step + max(fewest, step // 2))
        return None

    def was_cut_short(self, search: NDArray) -> bool:
        """Whether a search ended at over twice the slow rise, beyond doubt, or too soon to tell."""
        if len(search) < 10:
            return True
        rise, error = self._rise(search)
        return rise - 2 * error >= 2

    def _rise(self, trace: NDArray) -> tuple[float, float]:
        """The slope of the trace's second half and its standard error, in units of a slow rise."""
        recent = trace[len(trace) // 2 :] * self._stretch / (_SLOW_RISE * self.rows)
        offsets = np.arange(len(recent)) - (len(recent) - 1) / 2
        slope = offsets @ recent / (offsets @ offsets)
        return float(slope), float(np.std(recent - slope * offsets) / np.linalg.norm(offsets))
