"""A fit in progress: rounds of steps, recovery from overflow, checkpoints, and the closing."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.ascent import Point
from autoconj.approximate.svi.closing import Closing, relocated
from autoconj.approximate.svi.inducing import stride
from autoconj.approximate.svi.local import Engine
from autoconj.approximate.svi.schedule import (
    AUGMENTED_STEPS,
    ROUND_STEPS,
    Cooling,
    Schedule,
)
from autoconj.approximate.svi.setup import Setup
from autoconj.approximate.svi.step import State, blank_state, without_inducing_momentum
from autoconj.approximate.svi.sums import Problem, Rates
from autoconj.errors import NumericalError
from autoconj.gp.kernels import Kernel
from autoconj.results.storage.checkpoint import Checkpoint, filled, named

_JITTER = {"float32": 1e-6, "float64": 1e-10}
# In nats a row. Beyond this, float32 blurs the variance of f by a visible share of the noise.
_LARGEST_BLUR = 0.01
_MOST_SETBACKS = 4
_TRIAL_STEPS = 8


class Progress(NamedTuple):
    """All that a checkpoint holds. Replaced as a whole, so Ctrl-C never finds half of it."""

    state: State
    augmented: State  # where refinement began
    trace: NDArray
    cooling: NDArray  # its first and last step, or empty during the search
    precise: Any  # whether products with rows are in float64
    setbacks: Any  # rounds that overflowed and were taken again


class Run:
    def __init__(
        self,
        engine: Engine,
        setup: Setup,
        schedule: Schedule,
        learn_inducing: bool,
        refine: bool,
        placer: Callable[[Kernel], NDArray | None],
    ) -> None:
        """`placer(kernel)` gives fresh inducing points for a kernel, or None to keep the old."""
        self._engine, self._setup, self._schedule = engine, setup, schedule
        self._refine, self._placer = refine, placer
        # Inducing points on every row lose nothing, so there is nowhere better for them.
        self._moves_inducing = learn_inducing and not setup.covers
        blank = blank_state(setup.free, setup.starts[-1], setup.inducing)
        self.progress = Progress(blank, blank, np.zeros(0), np.zeros(0, int), schedule.small, 0)
        self._closed: tuple[Point | None, list[float]] = (None, [])
        self.converged = False

    @property
    def outcome(self) -> tuple[State, NDArray]:
        """The best state so far, and the trace that ends at its ELBO."""
        point, bounds = self._closed
        state = self.progress.state if point is None else point.state
        return state, np.concatenate([self.progress.trace, bounds])

    @property
    def last_step(self) -> int | None:
        """The number of steps in all, once that is known."""
        return int(self.progress.cooling[1]) if len(self.progress.cooling) else None

    def climb(self, checkpoint: Checkpoint, should_stop: Callable[[], bool]) -> bool:
        """Take the minibatch steps, calling `should_stop` after each round. True if all were."""
        if (saved := checkpoint.saved) is not None and saved.version == 1:
            self.progress = jax.tree.unflatten(
                jax.tree.structure(self.progress), saved.state.values()
            )
        elif saved is not None:
            self.progress = filled(self.progress, saved.state)
        try:
            while len(self.progress.trace) != self.last_step:
                self.progress = self._round(self.progress)
                if checkpoint.due():
                    checkpoint.save(2, named(self.progress))
                if should_stop():
                    return False
        finally:
            if len(self.progress.trace):
                checkpoint.save(2, named(self.progress))
        return True

    def close(self, on_pass: Callable[[], Any]) -> None:
        """Settle the fit on all rows."""

        def offer(point: Point) -> None:
            best, bounds = self._closed
            if best is None or point.value > best.value:
                self._closed = point, [*bounds, point.bound]
            on_pass()

        state, augmented, trace, cooling, *_ = self.progress
        schedule, problem = self._schedule, self._problem(self.progress)
        closing = Closing(self._engine, problem, schedule.exact, offer)
        point, at_top = closing.finish(state, schedule.small, learn=True)
        if schedule.exact and self._may_beat(closing, augmented, point):
            point, at_top = closing.finish(augmented, schedule.small, learn=True)
        if point is not None and self._refine and not schedule.exact:
            closing = Closing(self._engine, problem, True, offer)
            point, _ = closing.finish(point.state, schedule.small, learn=False)
        if point is None:
            raise _not_finite("on the whole of the data")
        self._closed = point, [*self._closed[1], point.bound]
        at_top = at_top and not self._moves_inducing
        self.converged = point.settled and (at_top or schedule.has_levelled(trace[: cooling[0]]))

    def _may_beat(self, closing: Closing, state: State, point: Point | None) -> bool:
        """Whether the exact ELBO at `state` is above `point`. A few batches usually rule it out."""
        if point is None:
            return True
        batches = self._schedule.batches(0, _TRIAL_STEPS)
        still = [Rates(exact=True)] * _TRIAL_STEPS
        bounds = self._engine.steps(self._problem(self.progress), state, batches, still)[1]
        if bounds.mean() + 2 * bounds.std() + state.penalty < point.value:
            return False
        return closing.measure(state)[0].value > point.value

    def _problem(self, progress: Progress) -> Problem:
        dtype, schedule = "float64" if progress.precise else "float32", self._schedule
        kernel = self._setup.free.model.with_values(progress.state.place.values).kernel
        share = self._moves_inducing * schedule.stride_share(progress.trace)
        return Problem(
            free=self._setup.free,
            rows=np.float64(schedule.rows),
            stride=share * stride(kernel, self._setup.spread),
            jump=np.zeros_like(self._setup.inducing),
            largest_gradient=np.float64(max(1, 30 / schedule.batch_size)),
            jitter=np.float64(_JITTER[dtype] * 30.0 ** max(progress.setbacks - 1, 0)),
            dtype=dtype,
            coarse=not self._schedule.small,
            refine=self._refine,
        )

    def _round(self, progress: Progress) -> Progress:
        state, augmented, trace, span, precise, setbacks = progress
        problem, first = self._problem(progress), len(trace)
        cooling = Cooling(*span) if len(span) else self._schedule.cooling(trace)
        count = ROUND_STEPS if cooling is None else min(ROUND_STEPS, cooling.last - first)
        caution = 0.5 ** max(int(setbacks) - 1, 0)
        rates = [self._schedule.rates(first + step, cooling, caution) for step in range(count)]
        if first == 0:
            state = self._first_state(problem, caution)
        elif self._moves_inducing and self._schedule.places_anew(first, cooling):
            state = self._placed_anew(problem, state)
        batches = self._schedule.batches(first, count)
        state, bounds = self._engine.steps(problem, state, batches, rates)
        if not np.isfinite(bounds.sum() + state.belief.divergence):
            if setbacks == _MOST_SETBACKS:
                raise _not_finite(f"within {first + count} steps")
            return self._round(progress._replace(precise=True, setbacks=setbacks + 1))
        return Progress(
            state,
            state if first < AUGMENTED_STEPS else augmented,
            np.concatenate([trace, bounds]),
            np.array(cooling or [], int),
            precise or state.rounding * state.precision > _LARGEST_BLUR,
            setbacks,
        )

    def _first_state(self, problem: Problem, caution: float) -> State:
        """The prior, at whichever start gives the higher bound once q alone has been fitted."""
        engine, setup = self._engine, self._setup
        states = [
            relocated(engine, problem, blank_state(setup.free, u, setup.inducing))
            for u in setup.starts
        ]
        if len(states) == 1:
            return states[0]
        batches = self._schedule.batches(0, _TRIAL_STEPS)
        rates = [Rates(caution * 2 / (2 + step), floor=1.0) for step in range(_TRIAL_STEPS)]
        bounds = [engine.steps(problem, s, batches, rates)[1][-1] + s.penalty for s in states]
        return states[np.argmax(np.nan_to_num(bounds, nan=-np.inf))]

    def _placed_anew(self, problem: Problem, state: State) -> State:
        """Gradients would take hundreds of steps to bring the points to where this puts them."""
        points = self._placer(self._setup.free.model.with_values(state.place.values).kernel)
        if points is None:
            return state
        jumping = replace(problem, jump=points - state.place.inducing)
        return relocated(self._engine, jumping, without_inducing_momentum(state))


def _not_finite(when: str) -> NumericalError:
    return NumericalError(
        f"svi turned non-finite {when}. Check that the starting values suit the units of the "
        "data, or leave them unset so that they start from the data."
    )
