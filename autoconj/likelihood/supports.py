"""The values that y may take: their checks, and a map from an interval onto the real line."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from autoconj.likelihood.special import log_add_exp, namespace

Interval = tuple[float, float]

DECLARABLE = ("real", "positive", "binary", "count", "ordinal")
CONTINUOUS = ("real", "positive", "bounded")


def default_ends(support: str, levels: int | None) -> Interval:
    """The lowest and highest y of a support that is given by name."""
    if support in ("real", "binary"):
        return (-np.inf, np.inf) if support == "real" else (-1.0, 1.0)
    return 0.0, np.inf if levels is None else levels - 1.0


def support_advice(support: str) -> str:
    """For a formula that is no density over y, often because the default support was left on."""
    if support != "real":
        return f"Check that y is {support}."
    return 'y is taken to be real: if it is not, pass support="count", "binary" or "positive".'


def to_line(y: Any, ends: Interval) -> Any:
    """An increasing map of the open interval onto the real line: identity, log or logit."""
    xp, (low, high) = namespace(y), ends
    if np.isinf(high):
        return y if np.isinf(low) else xp.log(y - low)
    return (0.0 if np.isinf(low) else xp.log(y - low)) - xp.log(high - y)


def from_line(z: Any, ends: Interval) -> Any:
    """The inverse of `to_line`."""
    xp, (low, high) = namespace(z), ends
    if np.isinf(high):
        return z if np.isinf(low) else low + xp.exp(z)
    if np.isinf(low):
        return high - xp.exp(-z)
    # Measured from the nearer end, y keeps its digits there.
    small = xp.exp(xp.where(z < 0, z, -z))
    distance = (high - low) * small / (1 + small)
    return xp.where(z < 0, low + distance, high - distance)


def log_jacobian(z: Any, ends: Interval) -> Any:
    """log(dy/dz) for y = `from_line(z)`."""
    low, high = ends
    if np.isinf(high):
        return 0 * z if np.isinf(low) else z
    return -z if np.isinf(low) else np.log(high - low) + z - 2 * log_add_exp(0.0, z)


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


def read_y(y: Any, support: str, levels: int | None, ends: Interval | None = None) -> np.ndarray:
    """y as expressions see it."""
    y = as_numbers(y, "y")
    if support == "binary":
        other = 0 if np.any(y == 0) else -1
        require((y == 1) | (y == other), y, "Binary y must be -1 and 1, or 0 and 1")
        return np.where(y == 1, 1.0, -1.0)
    if support == "positive":
        require(y > 0, y, "y must be positive")
    elif support == "bounded":
        low, high = ends or (-np.inf, np.inf)
        require((y > low) & (y < high), y, f"y must be strictly between {low:g} and {high:g}")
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
