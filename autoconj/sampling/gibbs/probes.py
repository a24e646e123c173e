"""Random probes Z with E[Z·Zᵀ] = I, so that tr(Zᵀ·M·Z) estimates the trace of M.

Each row of Z has one random sign. The error comes only from the entries of M between rows whose
signs share a column, so correlated rows go to different columns (Tang and Saad, 2012).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

# The estimated gradient adds about 0.5 · parameters / probes to the variance of a trajectory's
# energy error, of which an acceptance rate of 0.85 allows 0.14.
_PROBES_A_PARAMETER = 8


def probe_pattern(covariance: NDArray, parameters: int) -> NDArray:
    """Where Z has its signs: (rows, probes) booleans. With a probe for every row, Z·Zᵀ is I."""
    rows = len(covariance)
    count = min(rows, _PROBES_A_PARAMETER * parameters)
    pattern = np.eye(rows, count, dtype=bool)
    for first in range(count, rows, count):
        overlap = np.abs(covariance[first : first + count, :first]) @ pattern[:first]
        joining, columns = linear_sum_assignment(np.nan_to_num(overlap))
        pattern[first + joining, columns] = True
    return pattern


def random_probes(key: Array, pattern: Array | NDArray) -> Array:
    return jax.random.rademacher(key, (len(pattern), 1), jnp.float32) * pattern
