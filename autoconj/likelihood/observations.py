"""The entries of `obs` that say how a row was observed: its censoring interval and its weight.

Each is present only in data that need it, so compiled code can branch on its presence. The keys
are not identifiers, so no known quantity can share one.
"""

from collections.abc import Mapping
from typing import Any

# The ends of each row's interval: equal for an exact value, infinite where open. On a censored
# row, obs["y"] is only a stand-in from inside the interval, for starting values.
LOWER, UPPER = "y.lower", "y.upper"
# How many copies of the row there are. Methods apply it; a likelihood never does.
WEIGHT = "y.weight"
RESERVED = (LOWER, UPPER, WEIGHT)


def is_censored(obs: Mapping[str, Any]) -> bool:
    """Whether these data may have rows that are known only to lie in an interval."""
    return LOWER in obs


def censored_rows(obs: Mapping[str, Any]) -> Any:
    """True at each row that is known only to lie in an interval. The data must be censored."""
    return obs[LOWER] < obs[UPPER]


def weights_of(obs: Mapping[str, Any]) -> Any:
    """Each row's sample weight, or 1.0 for data that have none."""
    return obs.get(WEIGHT, 1.0)
