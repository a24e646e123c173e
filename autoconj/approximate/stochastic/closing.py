"""Passes over all rows, which end a fit.

Minibatches leave q with the noise of the few rows that it remembers, although its variance claims
them all. Full natural steps remove that noise, and each is kept only if the bound rises.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.full.ascent import LOOSE, TIGHT, Point, ascend
from autoconj.approximate.stochastic.local import Engine
from autoconj.approximate.stochastic.step import State
from autoconj.approximate.stochastic.sums import Problem, Rates, Sums, no_sums

_MOST_PASSES, _FEWEST_PASSES, _ROWS_TO_READ = 500, 8, 3_000_000
_SMALLEST_RATE = 1e-3
# In nats a row: quadrature makes the bound this rough, so a smaller fall says nothing.
_ROUGHNESS = 1e-5
# In nats for each inducing value: q's mean is then within a fifth of a deviation of its optimum.
_CLOSE, _ACCEPTABLE = 0.02, 0.5


@dataclass(frozen=True)
class Closing:
    """The bound over all rows, as the quasi-Newton ascent sees it. A point's state is a `State`."""

    engine: Engine
    problem: Problem
    offer: Callable[[Point], None]

    def measure(self, state: State) -> tuple[Point, Sums, float]:
        """The point at `state`, its sums, and roughly what a full natural step would gain."""
        sums = self.engine.sums(self.problem, state, Rates(exact=self.problem.refine))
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
        self.offer(point)
        rows, rate = float(self.problem.rows), 1.0
        passes = np.clip(_ROWS_TO_READ // rows, _FEWEST_PASSES, _MOST_PASSES)
        while gap > tolerance and rate > _SMALLEST_RATE and passes > 0:
            state = self.engine.update(self.problem, point.state, sums, Rates(natural=rate))
            if not np.isfinite(state.belief.divergence):  # negative sites outweighed the rest
                rate /= 2
                continue
            trial, trial_sums, trial_gap = self.measure(state)
            gain, passes = trial.bound - point.bound, passes - 1
            # Near the optimum the gain is lost in rounding, but the gap still shows progress.
            if np.isfinite(trial_gap) and gain > (-_ROUGHNESS * rows if trial_gap < gap else 0):
                # A gain far below the promise means that the step went well past the top.
                overshot = trial_gap > gap * (1 - rate / 2) and gain < rate * gap / 2
                rate = rate * 0.7 if overshot else min(1.0, 1.2 * rate)
                point, sums, gap = trial, trial_sums, trial_gap
                self.offer(point)
            else:
                rate /= 2
        return point

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        assert near is not None
        return self.settle(
            relocated(self.engine, self.problem, near.state._replace(u=u)), tolerance
        )

    def gradient(self, point: Point) -> NDArray:
        rates = Rates(exact=self.problem.refine, moving=True)
        everything = np.arange(int(self.problem.rows))
        return self.engine.steps(self.problem, point.state, [everything], [rates])[0].gradient

    def finish(self, state: State, small: bool) -> tuple[Point | None, bool]:
        """Settle q. On small data that is cheap enough to do tightly, and for the parameters too.

        Also says whether the parameters are then known to be at a maximum.
        """
        point = self.settle(state, LOOSE if small else _CLOSE * state.belief.shift.size)
        if point is None or not small:
            return point, False
        at_top = True
        if self.problem.free.size:
            point, at_top = ascend(self, point, *self.problem.free.box())
        return self.settle(point.state, TIGHT), at_top


def relocated(engine: Engine, problem: Problem, state: State) -> State:
    """`state` with its place and its q brought to its u."""
    sums = no_sums(state.place, state.belief.projection)
    return engine.update(problem, state, sums, Rates(moving=True))
