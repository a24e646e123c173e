"""Damped natural-gradient ascent on an ELBO, at fixed hyperparameters.

The bound is Σ E − KL, where each row's E depends on its marginal N(μ, s²). A whole natural-gradient
step moves its site to λ = −2·∂E/∂s² and η = ∂E/∂μ + λ·μ. For the augmented bound those are the CAVI
updates, and a whole step always gains. For the exact bound a step is shortened until it does.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

# Anderson acceleration gains little from a longer history (Walker and Ni, 2011).
_HISTORY = 6
# Shortening by 3 reaches the tiny steps that large counts need within a few evaluations.
_SHORTEN = 3
# Even where the bound cannot judge a step, one this short is tried: whole steps can oscillate.
_ALWAYS_TRIED = 0.1
# A gap that falls by less than this share is only rounding.
_LEAST_PROGRESS = 0.002


class Iterate(Protocol):
    """A Gaussian q, by natural parameters in one array of any shape."""

    @property
    def bound(self) -> float: ...
    @property
    def natural(self) -> NDArray: ...
    @property
    def target(self) -> NDArray:
        """`natural` after a whole step."""

    def in_nats(self, change: NDArray) -> NDArray:
        """A change of `natural` as a vector whose squares add up to about the KL that it causes."""


AnyIterate = TypeVar("AnyIterate", bound=Iterate)


def gap(iterate: Iterate) -> float:
    """About how many nats a whole step would gain."""
    return float(np.sum(iterate.in_nats(iterate.target - iterate.natural) ** 2))


class NaturalGradient:
    """Keeps its step length and recent steps between calls: they suit nearby parameters too."""

    def __init__(self) -> None:
        self.exhausted = False  # whether the last call ran out of evaluations
        self._length = 1.0
        self._history: deque[tuple[NDArray, NDArray]] = deque(maxlen=_HISTORY)

    def steps(
        self,
        evaluate: Callable[[NDArray], AnyIterate | None],
        current: AnyIterate,
        tolerance: float,
        resolution: float,
        evaluations: int,
    ) -> Iterator[AnyIterate]:
        """Yield `current` and then each improvement on it, until the `gap` is below `tolerance`.

        It also ends when no step gains, or after so many `evaluations`. `evaluate` gives None for
        natural parameters that have no finite bound. `resolution` is the bound's numerical error.
        """
        yield current
        left, self.exhausted = gap(current), False
        while left >= tolerance:
            residual = current.target - current.natural
            for natural in self._proposals(current, left, resolution):
                if (evaluations := evaluations - 1) < 0:
                    self.exhausted = True
                    return
                found = evaluate(natural)
                if found is None or found.bound < current.bound - resolution:
                    continue
                # Close to the top the bound cannot tell steps apart, but the gap still can.
                new_left = gap(found)
                if (
                    found.bound > current.bound + resolution
                    or new_left < (1 - _LEAST_PROGRESS) * left
                ):
                    break
            else:
                return
            self._history.append((natural - current.natural, found.target - natural - residual))
            current, left = found, new_left
            yield current

    def _proposals(self, current: Iterate, left: float, resolution: float) -> Iterator[NDArray]:
        """Anderson's extrapolation from the last few steps, then ever shorter plain steps."""
        natural, residual = current.natural, current.target - current.natural
        if self._history:
            scaled = np.column_stack([current.in_nats(change) for _, change in self._history])
            if np.all(np.isfinite(scaled)):
                mix = np.linalg.lstsq(scaled, current.in_nats(residual), rcond=1e-8)[0]
                past = [move + self._length * change for move, change in self._history]
                yield natural + self._length * residual - np.tensordot(mix, past, axes=1)
            self._history.clear()
        length = min(1.0, 2 * self._length)
        yield natural + length * residual
        while length * left > resolution or length > _ALWAYS_TRIED:
            self._length = length = length / _SHORTEN
            yield natural + length * residual
