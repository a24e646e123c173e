"""Checks of the keyword options that several calls share."""

import math
from numbers import Integral, Real

import numpy as np

LARGEST_SEED = 2**63 - 1  # JAX takes a signed 64-bit integer


def whole_number(value: object, name: str, minimum: int, maximum: float = math.inf) -> int:
    """`value` as an int. A float such as 1e4 counts; a boolean does not."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    whole = int(value if isinstance(value, Integral) else float(value))
    if whole < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {whole}.")
    if whole > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {whole}.")
    return whole


def check_seed(seed: object) -> int:
    """A seed that both NumPy and JAX accept."""
    return whole_number(seed, "seed", 0, LARGEST_SEED)


def flag(value: object, name: str) -> bool:
    """`value` as a bool. Truthiness is not enough: learn="no" would mean True."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
