"""Whether intervals cover rows that the fit has not seen, and how much wider they must be.

Leave-one-out cavities cannot tell. The sites around a row were chosen with its y in view: where it
disagrees with them they have become outliers, which widens its cavity just where that is needed.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.data.dataset import Dataset
from autoconj.errors import NumericalError
from autoconj.gp.model import GP
from autoconj.gp.solvers import Predictor
from autoconj.likelihood.observations import LOWER, RESERVED, UPPER, weights_of
from autoconj.likelihood.predictive.mixture import Mixture
from autoconj.likelihood.predictive.quantiles import quantiles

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
_WIDENINGS = np.array([2.0, 4.0, 10.0, 25.0, 100.0])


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
    mean, variance = posterior.marginals(model, unseen.X)
    obs, weights = unseen.obs, weights_of(unseen.obs) * np.ones(len(mean))
    known = {name: column for name, column in obs.items() if name not in ("y", *RESERVED)}
    belief = replace(
        Mixture.of_draws(model.likelihood, mean[None], variance[None], {}), known=known
    )
    error = np.sqrt(LEVELS * (1 - LEVELS) * np.sum(weights**2)) / weights.sum()
    found = UNCHECKED
    # `predict_interval` refuses a fit whose quantiles cannot be found, and says why.
    with suppress(NumericalError):
        before = _covered(belief, obs, np.ones(1))[0] @ weights / weights.sum()
        found = Coverage(1.0, before, before, error)
        if before[1] < LEVELS[1] - max(_STANDARD_ERRORS * error[1], _TOO_FEW[1]):
            wider = _covered(belief, obs, _WIDENINGS) @ weights / weights.sum()
            shares, logs = np.vstack([before, wider]), np.log([1, *_WIDENINGS])
            if shares[-1, 1] >= LEVELS[1]:
                chosen = np.interp(LEVELS[1], np.maximum.accumulate(shares[:, 1]), logs)
                after = np.array([np.interp(chosen, logs, own) for own in shares.T])
                found = Coverage(np.exp(chosen), before, after, error)
    return found


def _covered(belief: Mixture, obs: dict[str, NDArray], widenings: NDArray) -> NDArray:
    """(widenings, levels, n): whether each row is in its interval. One call shares its tables."""
    repeated = belief.at(np.tile(np.arange(belief.rows), len(widenings)))
    variance = repeated.variance.copy()
    variance.reshape(len(widenings), belief.rows, -1)[..., 0] *= widenings[:, None]
    ends = quantiles(replace(repeated, variance=variance), np.append(1 - LEVELS, 1 + LEVELS) / 2)
    low, high = np.split(ends.reshape(len(widenings), belief.rows, -1).mT, 2, axis=1)
    # A censored row is a miss only if all of its interval lies outside.
    return (obs.get(UPPER, obs["y"]) >= low) & (obs.get(LOWER, obs["y"]) <= high)
