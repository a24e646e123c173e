"""A warm-up that chains share: each finds the posterior alone, and all learn its shape together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from autoconj.sampling.adaptation import RunningCovariance, Tree

# A checkpoint of a default call does not hold its length, so a change to these needs a migration.
DEFAULT_WARMUP = 500
_SHARED_IN_ALL, _FEWEST_SHARED = 800, 200
_POOLED_EVERY = 10


class Warmup(NamedTuple):
    """The iterations of each chain before its first draw."""

    length: int
    pooled_after: Sequence[int] = ()  # the counts of iterations at which chains pool their moments

    @classmethod
    def shared(cls, chains: int) -> "Warmup":
        """One that tunes as well as `DEFAULT_WARMUP` iterations of each chain alone."""
        length = min(max(_SHARED_IN_ALL // chains, _FEWEST_SHARED), DEFAULT_WARMUP)
        # Any earlier, the distance between chains would widen proposals and throw some chains into
        # minor modes.
        return cls(length, range(length // 2, length, _POOLED_EVERY))

    def until_pooled(self, iteration: int, most: int) -> int:
        """How many iterations, up to `most`, can run before the chains must meet."""
        return min([most, *(at - iteration for at in self.pooled_after if at > iteration)])

    def is_pooled(self, iteration: int) -> bool:
        return bool(self.pooled_after) and iteration >= self.pooled_after[0]


def pooled(states: Sequence[Tree]) -> list[Tree]:
    """The chains' states, in which each `RunningCovariance` has the moments of all their draws.

    Its next update brings its factor up to date.
    """
    flat = (jax.tree.flatten(state, lambda x: isinstance(x, RunningCovariance)) for state in states)
    parts, layouts = zip(*flat, strict=True)
    by_chain = zip(*map(_pooled_part, zip(*parts, strict=True)), strict=True)
    return [layouts[0].unflatten(own) for own in by_chain]


def _pooled_part(parts: Sequence[Any]) -> Sequence[Any]:
    if not isinstance(parts[0], RunningCovariance):
        return parts
    means = np.array([part.mean for part in parts])
    offsets = means - means.mean(axis=0)
    within = np.mean([part.covariance for part in parts], axis=0)
    mean, covariance = means.mean(axis=0), within + offsets.T @ offsets / len(parts)
    return [part._replace(mean=mean, covariance=covariance) for part in parts]
