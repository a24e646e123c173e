"""What svi's checkpoints hold, and how those of version 1 are read."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from autoconj.approximate.svi.state import SviState
from autoconj.padding import pad_zeros, repeat_last
from autoconj.results.storage.checkpoint import Saved, filled, named

# The names of the fields of `Progress`, at every depth, are part of this version's format.
STATE_VERSION = 2

# Version 1 began with u, the parameters' values and these. Its last four arrays were the trace, one
# that is not needed, `in_float64` and `overflows`.
_AFTER_VALUES = (
    "hyperparameters/inducing",
    *(f"posterior/{name}" for name in ("natural/precision", "natural/shift", "root")),
    *(f"posterior/projection/{name}" for name in ("whitener", "mean", "reducer")),
    *("posterior/divergence", "adam/count", "adam/mu", "adam/nu", "gradient", "penalty"),
)


class Progress(NamedTuple):
    """The minibatch steps so far. It is replaced as a whole, so Ctrl-C never finds half of it."""

    state: SviState
    trace: NDArray  # each step's estimate of the ELBO
    in_float64: Any  # whether the products with rows are
    overflows: Any  # rounds that were taken again


def restored(blank: Progress, saved: Saved) -> Progress:
    """The progress in a checkpoint of any version. `blank` is that of the same run, unstarted."""
    if saved.version > 1:
        return filled(blank, saved.state)
    arrays, wanted = list(saved.state.values()), named(blank.state)
    values = [name for name in wanted if name.startswith("hyperparameters/values/")]
    for name, array in zip(["u", *values, *_AFTER_VALUES], arrays, strict=False):
        # Version 1 did not pad the inducing points.
        shape, is_points = np.shape(wanted[name]), name == "hyperparameters/inducing"
        wanted[name] = repeat_last(array, shape[0]) if is_points else pad_zeros(array, *shape)
    return Progress(filled(blank.state, wanted), arrays[-4], *arrays[-2:])
