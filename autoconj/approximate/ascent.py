"""Quasi-Newton ascent on an objective whose every value is itself found by iteration.

SciPy's L-BFGS-B does not serve here. It cannot cap a step, step back from a point with no value,
or say how accurately it needs the next value, and that last saves most of the inner iterations.
"""

from collections import deque
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LbfgsInvHessProduct

MAX_STEPS = 1000
_MEMORY = 40
_LONGEST_MOVE = 2.0
_TRIALS = 8
# All in nats; a unit of u is a natural step, so none depends on the data's units.
_FLAT_GRADIENT = 1e-3
_STALLED_GAIN, _STALLED_STEPS = 1e-5, 4
LOOSE, _ACCURATE, TIGHT = 1e-2, 1e-9, 1e-12
_SHARE_OF_GAIN = 1e-3


class Position(Protocol):
    """A value of the parameters, with whatever a method works out from it alone."""

    @property
    def u(self) -> NDArray: ...
    @property
    def penalty(self) -> float: ...


AnyPosition = TypeVar("AnyPosition", bound=Position)


class Point(NamedTuple, Generic[AnyPosition]):
    """An approximate posterior at one value of the parameters."""

    prior: AnyPosition
    bound: float  # the ELBO or the approximate log evidence
    state: Any  # what the method needs to go on from here
    settled: bool  # whether the inner iteration converged

    @property
    def value(self) -> float:
        """What is maximised."""
        return self.bound + self.prior.penalty


class Objective(Protocol):
    """A method, as the ascent sees it."""

    def evaluate(self, u: NDArray, near: Point | None, tolerance: float) -> Point | None:
        """Solve at u to within `tolerance` nats, starting from `near`. None if that fails."""

    def gradient(self, point: Point) -> NDArray:
        """The gradient of `point.value` in u."""


def ascend(objective: Objective, point: Point, low: NDArray, high: NDArray) -> tuple[Point, bool]:
    """Climb from `point` within a box. Returns the last point and whether it is a maximum."""
    pairs: deque[tuple[NDArray, NDArray]] = deque(maxlen=_MEMORY)
    gains: deque[float] = deque(maxlen=_STALLED_STEPS)
    gradient, retried = objective.gradient(point), False
    for _ in range(MAX_STEPS):
        if not np.all(np.isfinite(gradient)):
            break
        u = point.prior.u
        movable = np.where(gradient > 0, u < high, u > low)
        stalled = len(gains) == _STALLED_STEPS and sum(gains) < _STALLED_GAIN
        found = None
        if not stalled and np.max(np.abs(gradient * movable)) > _FLAT_GRADIENT:
            direction = _direction(gradient, movable, pairs)
            found = _line_search(objective, point, gradient, direction, low, high)
        elif retried:
            return point, True
        if found is None:
            if retried and not pairs:
                return point, True  # No step along an accurate gradient gains anything.
            if retried:
                pairs.clear()
            point = objective.evaluate(u, point, _ACCURATE) or point
            gradient, retried = objective.gradient(point), True
            continue
        new_gradient = objective.gradient(found)
        move, change = found.prior.u - u, gradient - new_gradient
        pairs.append((move, change))
        gains.append(found.value - point.value)
        point, gradient, retried = found, new_gradient, False
    return point, False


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


def _line_search(
    objective: Objective,
    point: Point,
    gradient: NDArray,
    direction: NDArray,
    low: NDArray,
    high: NDArray,
) -> Point | None:
    """Shorten the step until it gains, or lengthen it while it gains all that was promised."""
    best, length = None, 1.0
    for trial in range(_TRIALS):
        u = np.clip(point.prior.u + length * direction, low, high)
        promised = float(gradient @ (u - point.prior.u))
        tolerance = float(np.clip(_SHARE_OF_GAIN * promised, TIGHT, LOOSE))
        found = objective.evaluate(u, best or point, tolerance) if promised > 0 else None
        share = -np.inf if found is None else (found.value - point.value) / promised
        if best is not None and (found is None or found.value <= best.value):
            break
        if share > 1e-4:
            best, length = found, 3 * length
            if share < 0.95 or trial > 3 or length * np.max(np.abs(direction)) > _LONGEST_MOVE:
                break
        else:
            # The top of the parabola through what is known.
            length *= max(0.5 / (1 - share), 0.1)
    return best
