"""Whether intervals cover rows that the fit has not seen, and how much wider they must be.

Leave-one-out cavities cannot tell. The sites around a row were chosen with its y in view: where it
disagrees with them they have become outliers, which widens its cavity just where that is needed.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from autoconj.approximate.weights import copies_of
from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.gp.solvers import Predictor
from autoconj.likelihood.predictive.tails import tail_probabilities

# The intervals that are checked. The variance is set by the middle one.
LEVELS = np.array([0.5, 0.9, 0.99])
# A tenth of the rows, up to so many, which measure 90% to 0.7%. Fewer than the least cannot tell
# 90% from 80%.
_SHARE, _MOST_ROWS, _FEWEST_ROWS = 10, 2048, 100
# Chance alone passes this about once in a thousand fits.
_STANDARD_ERRORS = 3.0
# Shares of rows, inside or outside each interval, by which its coverage may be off with no warning.
_TOO_FEW, _TOO_MANY = np.array([0.1, 0.02, 0.04]), np.array([0.15, 0.07, 1.0])
# Factors on the variance, between which coverage is interpolated. If the last is not enough, the
# fault is not in f's variance.
_WIDENINGS = (1.0, 2.0, 4.0, 8.0, 20.0, 100.0)
# Where the first latent is put, in deviations. Each row shifts them by part of a step at random,
# so that noise which is narrower than a step biases no coverage.
_NODES = np.linspace(-4, 4, 25)


class Coverage(NamedTuple):
    """What the held-out rows showed. Its field names are part of the checkpoint's format."""

    widening: Any  # the factor on the variance of f
    before: Any  # the share of rows inside the interval of each of `LEVELS`
    after: Any  # the same, with the widening
    error: Any  # its standard error

    @property
    def doubt(self) -> str | None:
        """A warning, if the intervals are off even with the widening."""
        allowed = np.maximum([_TOO_FEW, _TOO_MANY], _STANDARD_ERRORS * self.error)
        is_narrow = np.any(self.after < LEVELS - allowed[0])
        # Intervals that were never widened, and are too wide, err on the safe side.
        if not (is_narrow or self.widening > 1 and np.any(self.after > LEVELS + allowed[1])):
            return None
        shares = ", ".join(f"{a:.0%} hold {b:.1%}" for a, b in zip(LEVELS, self.after, strict=True))
        widened = (
            f" That is with the variance of f multiplied by {self.widening:.2g}, without which "
            f"those of 90% held {self.before[1]:.1%}."
        )
        return (
            "The model does not describe its errors on rows held out of the fit: intervals of "
            f"{shares}.{widened if self.widening > 1 else ''} Try a likelihood with other tails, "
            "or with noise that varies."
        )


UNCHECKED = Coverage(1.0, LEVELS, LEVELS, np.zeros(len(LEVELS)))


def rows_to_hold_out(data: Dataset) -> NDArray:
    """Row numbers: none if the rows are few, or y is a label and so has no such intervals."""
    count = min(len(data.X) // _SHARE, _MOST_ROWS)
    if count < _FEWEST_ROWS or data.schema.classes is not None:
        return np.zeros(0, int)
    return np.random.default_rng(0).choice(len(data.X), count, replace=False)


def check_coverage(model: GP, posterior: Predictor, unseen: Dataset) -> Coverage:
    """Measure the coverage, and widen the first latent's variance if 90% intervals fall short."""
    mean, variance = (m.reshape(len(m), -1) for m in posterior.marginals(model, unseen.X))
    rng, weights = np.random.default_rng(0), copies_of(unseen)
    z = rng.normal(size=(len(_NODES), *mean.shape))
    z[..., 0] = _NODES[:, None] + np.diff(_NODES)[0] * rng.uniform(-0.5, 0.5, len(mean))
    node_weights = softmax(-(z[..., 0] ** 2) / 2, axis=0)

    def coverage(widening: float) -> NDArray:
        wider = variance * np.append(widening, np.ones(mean.shape[1] - 1))
        tails = tail_probabilities(model.likelihood, unseen.obs, mean + np.sqrt(wider) * z)
        smaller = np.sum(node_weights * tails, axis=1).min(axis=0)
        return (smaller > (1 - LEVELS[:, None]) / 2) @ weights / weights.sum()

    before = coverage(1.0)
    error = np.sqrt(LEVELS * (1 - LEVELS) * np.sum(weights**2)) / weights.sum()
    if before[1] >= LEVELS[1] - max(_STANDARD_ERRORS * error[1], _TOO_FEW[1]):
        return Coverage(1.0, before, before, error)
    short = before
    for narrower, wider in pairwise(_WIDENINGS):
        if (enough := coverage(wider))[1] >= LEVELS[1]:
            part = (LEVELS[1] - short[1]) / (enough[1] - short[1])
            widening = narrower * (wider / narrower) ** part
            return Coverage(widening, before, short + part * (enough - short), error)
        short = enough
    return Coverage(1.0, before, before, error)
