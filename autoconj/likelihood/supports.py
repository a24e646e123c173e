"""The values that y may take, checked for direct calls such as `log_prob`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

DECLARABLE = ("real", "positive", "binary", "count", "ordinal")


def label_codes(support: str, levels: int) -> np.ndarray:
    """The values of y that stand for each class, in order."""
    return np.array([-1.0, 1.0]) if support == "binary" else np.arange(float(levels))


def ordinary_value(low: float, high: float) -> float:
    """1 if the range holds it, else its middle, or 1 from its only finite end."""
    if low < 1 < high:
        return 1.0
    return low + 1 if np.isinf(high) else high - 1 if np.isinf(low) else (low + high) / 2


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A finite float64 array of any shape."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number or an array of real numbers.") from None
    require(np.isfinite(array), array, f"{name} must be finite")
    return array


def require(allowed: np.ndarray, values: np.ndarray, rule: str) -> None:
    if not np.all(allowed):
        first = int(np.argmin(allowed))
        raise ValueError(f"{rule}, but entry {first} is {values.flat[first]:g}.")


def read_y(y: Any, support: str, levels: int | None) -> np.ndarray:
    """y as expressions see it."""
    y = as_numbers(y, "y")
    if support == "binary":
        other = 0 if np.any(y == 0) else -1
        require((y == 1) | (y == other), y, "Binary y must be -1 and 1, or 0 and 1")
        return np.where(y == 1, 1.0, -1.0)
    if support == "positive":
        require(y > 0, y, "y must be positive")
    elif support != "real":
        require((y >= 0) & (y == np.round(y)), y, "y must be a whole number, 0 or more")
        if levels is not None:
            require(y < levels, y, f"y must be a class from 0 to {levels - 1}")
    return y


def read_known(
    given: Mapping[str, Any] | None, defaults: Mapping[str, float | None]
) -> dict[str, np.ndarray]:
    """Every known quantity as numbers, from what was given or else from its default."""
    return {name: as_numbers(value, name) for name, value in with_defaults(given, defaults).items()}


def with_defaults(
    given: Mapping[str, Any] | None, defaults: Mapping[str, float | None]
) -> dict[str, Any]:
    """The known quantities that were given, and the defaults of the others."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"known must be a dict such as {{'trials': array}}, not {type(given).__name__}."
        )
    merged = {**defaults, **(given or {})}
    for name, value in merged.items():
        if name not in defaults:
            takes = ", ".join(map(repr, defaults)) or "none"
            raise ValueError(f"The likelihood has no known quantity {name!r}; it has {takes}.")
        if value is None:
            raise ValueError(
                f"The likelihood needs {name!r} for each row. "
                f"Pass known={{{name!r}: a number or an array}}."
            )
    return merged
