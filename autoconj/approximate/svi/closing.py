"""Passes over all rows, which end a fit.

Minibatches leave q with the noise of the few rows that it remembers, although its variance claims
them all. Full natural steps remove that noise, and each is kept only if the bound rises.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.ascent import LOOSE, TIGHT, Point, ascend
from autoconj.approximate.svi.local import Engine
from autoconj.approximate.svi.step import State
from autoconj.approximate.svi.sums import Problem, Rates, Sums, no_sums

_MOST_PASSES, _FEWEST_PASSES, _ROWS_TO_READ = 500, 8, 3_000_000
_PASSES_FOR_PARAMETERS = 1500
# When this many passes in a row bring no new low in the gap, what is left is rounding.
_IDLE_PASSES = 8
_SMALLEST_RATE = 1e-3
# In nats a row: quadrature makes the bound this rough, so a smaller fall says nothing.
_ROUGHNESS = 1e-5
# In nats for each inducing value. At the first, q's mean is 0.06 deviations from its best.
_CLOSE, _ACCEPTABLE = 0.002, 0.5


class Closing:
    """The bound over all rows, as the quasi-Newton ascent sees it. `offer` hears of each gain."""

    def __init__(
        self, engine: Engine, problem: Problem, exact: bool, offer: Callable[[Point], None]
    ) -> None:
        self._engine, self._problem, self._exact, self._offer = engine, problem, exact, offer
        self._passes = 0

    def measure(self, state: State) -> tuple[Point, Sums, float]:
        """The point at `state`, its sums, and the gap: about what a full natural step gains."""
        sums = self._engine.sums(self._problem, state, Rates(exact=self._exact))
        self._passes += 1
        belief = state.belief
        by_mean = belief.root @ (sums.slope - belief.projection.mean)[..., None]
        by_covariance = belief.root @ (sums.curvature - belief.curvature) @ belief.root.mT
        gap = float(np.sum(by_mean**2) / 2 + np.sum(by_covariance**2) / 4)
        settled = gap < _ACCEPTABLE * belief.shift.size
        return Point(state, float(sums.value - belief.divergence), state, settled), sums, gap

    def settle(self, state: State, tolerance: float) -> Point | None:
        """Natural steps until less than `tolerance` nats are left. None if `state` has no bound."""
        point, sums, gap = self.measure(state)
        if not np.isfinite(point.bound + gap):
            return None
        self._offer(point)
        rows, rate, lowest, idle = float(self._problem.rows), 1.0, gap, 0
        last = self._passes + np.clip(_ROWS_TO_READ // rows, _FEWEST_PASSES, _MOST_PASSES)
        while (
            gap > tolerance
            and rate > _SMALLEST_RATE
            and self._passes < last
            and idle < _IDLE_PASSES
        ):
            state = self._engine.update(self._problem, point.state, sums, Rates(natural=rate))
            if not np.isfinite(state.belief.divergence):  # negative sites outweighed the rest
                rate /= 2
                continue
            trial, trial_sums, trial_gap = self.measure(state)
            gain, rough = trial.bound - point.bound, _ROUGHNESS * rows
            idle = 0 if trial_gap < 0.99 * lowest or gain > rough else idle + 1
            # Near the optimum the gain is lost in rounding, but the gap still shows progress.
            if np.isfinite(trial_gap) and gain > (-rough if trial_gap < gap else 0):
                # A gain far below the promise means that the step went well past the top.
                overshot = trial_gap > gap * (1 - rate / 2) and gain < rate * gap / 2
                rate = rate * 0.7 if overshot else min(1.0, 1.2 * rate)
                point, sums, gap, lowest = trial, trial_sums, trial_gap, min(lowest, trial_gap)
                self._offer(point)
            else:
                rate /= 2
        return point

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        if near is None or self._passes > _PASSES_FOR_PARAMETERS:
            return None
        state = relocated(self._engine, self._problem, near.state._replace(u=u))
        return self.settle(state, tolerance)

    def gradient(self, point: Point) -> NDArray:
        everything, rates = (
            np.arange(int(self._problem.rows)),
            Rates(exact=self._exact, moving=True),
        )
        return self._engine.steps(self._problem, point.state, [everything], [rates])[0].gradient

    def finish(self, state: State, small: bool, learn: bool) -> tuple[Point | None, bool]:
        """Settle q. On small data it is cheap to do that tightly, and to `learn` to the very top.

        Also says whether the parameters are then known to be at a maximum.
        """
        point = self.settle(state, LOOSE if small else _CLOSE * state.belief.shift.size)
        at_top = not self._problem.free.size
        if point is None or not small:
            return point, at_top
        if learn and not at_top:
            point, at_top = ascend(self, point, *self._problem.free.box())
            at_top = at_top and self._passes <= _PASSES_FOR_PARAMETERS
        return self.settle(point.state, TIGHT), at_top


def relocated(engine: Engine, problem: Problem, state: State) -> State:
    """`state` with its place and its q brought to its u."""
    sums = no_sums(state.place, state.belief.projection)
    return engine.update(problem, state, sums, Rates(moving=True))
