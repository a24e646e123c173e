"""Passes over all rows, which end a fit.

Minibatches leave q with the noise of the few rows that it remembers, although its variance claims
them all. Natural-gradient steps on all rows remove that noise. On small data L-BFGS also takes the
parameters to their maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.ascent import LOOSE, TIGHT, Point, ascend
from autoconj.approximate.natural_gradient import NaturalGradient, gap
from autoconj.approximate.svi.engine import Engine
from autoconj.approximate.svi.state import StepSizes, SviConfig, SviState
from autoconj.gp.solvers import NaturalParameters, TrendSums

# One value of the parameters may read about three times the rows that the minibatch steps do.
_ROWS_TO_READ, _FEWEST_PASSES, _MOST_PASSES = 3_000_000, 8, 500
# L-BFGS gives up after this many passes in all, a few times the cost of the minibatch steps.
_PASSES_FOR_PARAMETERS = 1500
# In nats a row: quadrature makes the bound this rough, so a smaller change says nothing.
_RESOLUTION = 1e-5
# Gaps in nats for each inducing value: q's mean is then 0.06 and 1 deviations from its best.
_CLOSE, _ACCEPTABLE = 0.002, 0.5


class FullPass(NamedTuple):
    """A state, measured on all rows. `natural` and `target` hold the shift as a last column."""

    state: SviState
    trend: TrendSums
    bound: float
    natural: NDArray
    target: NDArray

    def in_nats(self, change: NDArray) -> NDArray:
        """A change of `natural` as a vector whose squares add up to about the KL that it causes."""
        return self.state.posterior.in_nats(NaturalParameters(change[..., :-1], change[..., -1]))


class FullBound:
    """The bound over all rows, as an objective for `ascend`. `offer` hears of each gain."""

    def __init__(self, engine: Engine, config: SviConfig, offer: Callable[[Point], None]) -> None:
        self._engine, self._config, self._offer = engine, config, offer
        self._values = int(config.inducing_count) * config.free.model.likelihood.latents
        self._natural_gradient, self._passes = NaturalGradient(), 0

    def maximise(self, state: SviState, small: bool, learn: bool) -> tuple[Point | None, bool]:
        """Settle q. On small data it is cheap to do that tightly, and to `learn` to the very top.

        Also says whether the parameters are then known to be at a maximum.
        """
        self._engine.configure(self._config, state)
        point = self._settle(state, LOOSE if small else _CLOSE * self._values)
        at_top = not self._config.free.size
        if point is None or not small:
            return point, at_top
        if learn and not at_top:
            point, at_top = ascend(self, point, *self._config.free.box())
            at_top = at_top and self._passes <= _PASSES_FOR_PARAMETERS
        return self._settle(point.position, TIGHT), at_top

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        """The bound at u, once less than `tolerance` nats are left to gain in q."""
        if near is None or self._passes > _PASSES_FOR_PARAMETERS:
            return None
        return self._settle(self._engine.moved_to(near.position, u), tolerance)

    def gradient(self, point: Point) -> NDArray:
        """The gradient of `point.value` in u."""
        sizes = StepSizes(learning=True)
        sums = self._engine.sums(point.position, sizes)
        return np.asarray(self._engine.update(point.position, sums, sizes).gradient)

    def _settle(self, state: SviState, tolerance: float) -> Point | None:
        """Natural steps until less than `tolerance` nats are left. None if `state` has no bound."""

        def at(natural: NDArray) -> FullPass | None:
            q = state.posterior._replace(
                natural=NaturalParameters(natural[..., :-1], natural[..., -1])
            )
            # A step of size 0 recomputes the rest of q from its natural parameters.
            return self._pass(self._engine.update(state._replace(posterior=q), None, StepSizes()))

        if (first := self._pass(state)) is None:
            return None
        passes = int(np.clip(_ROWS_TO_READ // self._engine.row_count, _FEWEST_PASSES, _MOST_PASSES))
        resolution = _RESOLUTION * float(self._config.rows)
        for found in self._natural_gradient.steps(at, first, tolerance, resolution, passes):
            point = Point(found.state, found.bound, found, gap(found) < _ACCEPTABLE * self._values)
            self._offer(point)
        return point

    def _pass(self, state: SviState) -> FullPass | None:
        if not np.isfinite(float(state.posterior.divergence)):  # negative sites outweigh the rest
            return None
        state, sums = jax.device_get((state, self._engine.sums(state, StepSizes())))
        self._passes += 1
        q = state.posterior
        natural, target = (
            np.concatenate([precision, shift[..., None]], axis=-1)
            for precision, shift in (q.natural, q.target(sums.sites))
        )
        bound = float(sums.expected - q.divergence)
        is_finite = np.isfinite(bound + target.sum())
        return FullPass(state, sums.trend, bound, natural, target) if is_finite else None
