"""Quasi-Newton ascent on an objective whose every value is itself found by iteration.

SciPy's L-BFGS-B does not serve here. It cannot cap a step, step back from a point with no value,
or say how accurately it needs the next value, and that last saves most of the inner iterations.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LbfgsInvHessProduct

MAX_STEPS = 1000  # fits take tens of steps, or a few hundred with many lengthscales
# An inner iteration that does not settle runs to its own limit, so these cost the most time.
# A sound fit meets a few, at wild trial points; an unbounded objective meets nothing else.
_MOST_UNSETTLED = 25
_MEMORY = 40  # beside a factorisation memory is free, and 40 steps span most models' parameters
_LONGEST_MOVE = 2.0  # a longer one can leap onto a plateau, such as a vanished variance
_TRIALS = 8  # enough to shorten a step by 1e8
# The rest are in nats; a unit of u is a natural step, so none depends on the data's units.
# These two leave parameters within about a thousandth of their standard errors.
_FLAT_GRADIENT = 1e-3
_STALLED_GAIN, _STALLED_STEPS = 1e-5, 4
# For inner iterations: to compare points, to trust a small gradient, and for the result.
LOOSE, _ACCURATE, TIGHT = 1e-2, 1e-9, 1e-12
_SHARE_OF_GAIN = 1e-3  # a trial point's error, beside the gain that the step predicts


class Position(Protocol):
    """A value of the parameters, with whatever a method works out from it alone."""

    @property
    def u(self) -> NDArray: ...
    @property
    def penalty(self) -> float: ...


AnyPosition = TypeVar("AnyPosition", bound=Position)


class Point(NamedTuple, Generic[AnyPosition]):
    """An approximate posterior at one value of the parameters."""

    position: AnyPosition
    bound: float  # the ELBO or the approximate log evidence
    state: Any  # what the method needs to go on from here
    settled: bool  # whether the inner iteration converged

    @property
    def value(self) -> float:
        """What is maximised."""
        return self.bound + self.position.penalty


class Objective(Protocol):
    """A method, as the ascent sees it."""

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        """Solve at u to within `tolerance` nats, starting from `near`. None if that fails."""

    def gradient(self, point: Point) -> NDArray:
        """The gradient of `point.value` in u."""


def ascend(objective: Objective, point: Point, low: NDArray, high: NDArray) -> tuple[Point, bool]:
    """Climb from `point` within a box. Returns the last point and whether it is a maximum."""
    ascent = Ascent(objective, point, low, high)
    ascent.advance(MAX_STEPS)
    return ascent.point, ascent.at_maximum


class Ascent:
    """L-BFGS within a box, which can be paused. `scale` is a natural step along each axis."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        low: NDArray,
        high: NDArray,
        scale: NDArray | float = 1.0,
        stalled_gain: float = _STALLED_GAIN,
    ) -> None:
        self.point, self.at_maximum = point, False
        self._objective, self._low, self._high, self._scale = objective, low, high, scale
        self._stalled_gain, self._unsettled = stalled_gain, 0
        self._steps = self._climb()

    def advance(self, steps: int) -> None:
        """Take this many more steps, or fewer if the ascent ends."""
        deque(islice(self._steps, steps), maxlen=0)

    def _climb(self) -> Iterator[None]:
        pairs: deque[tuple[NDArray, NDArray]] = deque(maxlen=_MEMORY)
        gains: deque[float] = deque(maxlen=_STALLED_STEPS)
        gradient, is_accurate = self._gradient(), False
        while np.all(np.isfinite(gradient)) and self._unsettled < _MOST_UNSETTLED:
            point, u = self.point, self.point.position.u
            movable = np.where(gradient > 0, u < self._high, u > self._low)
            stalled = len(gains) == _STALLED_STEPS and sum(gains) < self._stalled_gain
            flat = stalled or np.max(np.abs(gradient * movable)) <= _FLAT_GRADIENT
            direction = None if flat else _direction(gradient, movable, pairs)
            found = None if direction is None else self._line_search(gradient, direction)
            if found is not None:
                self.point, previous = found, gradient
                gradient, is_accurate = self._gradient(), False
                pairs.append(((found.position.u - u) / self._scale, previous - gradient))
                gains.append(found.value - point.value)
            elif not is_accurate:
                self.point = self._evaluate(u, point, _ACCURATE) or point
                gradient, is_accurate = self._gradient(), True
            elif pairs and not flat:
                pairs.clear()
            else:
                self.at_maximum = True  # No step along an accurate gradient gains anything.
                return
            yield

    def _gradient(self) -> NDArray:
        return self._scale * self._objective.gradient(self.point)

    def _evaluate(self, u: NDArray, near: Point, tolerance: float) -> Point | None:
        found = self._objective.evaluate(u, near, tolerance)
        self._unsettled += found is not None and not found.settled
        return found

    def _line_search(self, gradient: NDArray, direction: NDArray) -> Point | None:
        """Shorten the step until it gains, or lengthen it while it gains all that was predicted."""
        point, best, length = self.point, None, 1.0
        for trial in range(_TRIALS):
            u = np.clip(point.position.u + length * self._scale * direction, self._low, self._high)
            predicted = float(gradient @ ((u - point.position.u) / self._scale))
            tolerance = float(np.clip(_SHARE_OF_GAIN * predicted, TIGHT, LOOSE))
            found = self._evaluate(u, best or point, tolerance) if predicted > 0 else None
            share = -np.inf if found is None else (found.value - point.value) / predicted
            if best is not None and (found is None or found.value <= best.value):
                break
            if share > 1e-4:  # Armijo's condition, with the customary constant
                best, length = found, 3 * length
                if share < 0.95 or trial > 3 or length * np.max(np.abs(direction)) > _LONGEST_MOVE:
                    break
            else:
                # The top of the parabola through what is known.
                length *= max(0.5 / (1 - share), 0.1)
        return best


def _direction(gradient: NDArray, movable: NDArray, pairs: deque) -> NDArray:
    """The L-BFGS step in the coordinates that the box leaves free."""
    gradient = gradient * movable
    moves, changes = np.reshape(pairs, (-1, 2, len(gradient))).swapaxes(0, 1) * movable
    curvatures = np.sum(moves * changes, axis=1)
    curved = curvatures > 1e-8 * np.linalg.norm(moves, axis=1) * np.linalg.norm(changes, axis=1)
    if not curved.any():
        return gradient / np.linalg.norm(gradient)
    scale = curvatures[curved][-1] / np.sum(changes[curved][-1] ** 2)
    direction = scale * LbfgsInvHessProduct(moves[curved], scale * changes[curved]).matvec(gradient)
    return direction * min(1.0, _LONGEST_MOVE / np.max(np.abs(direction)))
