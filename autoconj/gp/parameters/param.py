"""`Param`, and finding the parameters of a kernel or mean by dotted name."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from autoconj.data.values import DURATION, NUMBER, TIME
from autoconj.gp.parameters.priors import Prior
from autoconj.gp.parameters.times import in_days

Bounds = tuple[float, float]
POSITIVE: Bounds = (0.0, math.inf)
REAL: Bounds = (-math.inf, math.inf)
Tree = TypeVar("Tree")


def replaced(module: Tree, **fields: Any) -> Tree:
    """A copy of an immutable module with some fields changed, skipping its checks."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


class Calibration(NamedTuple):
    """A parameter's default prior, step and search range, which each fit scales to its data."""

    default_prior: Prior
    step: NDArray  # a natural move on the unconstrained scale
    floor: NDArray  # optimisers keep between these two, on the unconstrained scale
    ceiling: NDArray


class Param(eqx.Module):
    """A parameter: its starting value, whether it is learned, its prior and its bounds.

    Args:
        value: Where it starts: a number, an array, or for a time column a duration or a date.
            Left unset, it starts from the data.
        fixed: True holds it at its start.
        prior: One of `autoconj.priors`. Left unset, samplers use a default scaled to the data.
        bounds: (low, high), with None for no limit. Left unset, they are those that the
            parameter needs where it is used: positive for a scale, and none for a mean.

    Examples:
        >>> from autoconj import Param, kernels
        >>> kernels.Periodic(period=Param(7.0, fixed=True)).period
        Param(7., fixed=True)
    """

    value: Any
    prior: Prior | None
    calibration: Calibration | None
    fixed: bool = eqx.field(static=True)
    bounds: Bounds = eqx.field(static=True)
    states_bounds: bool = eqx.field(static=True)  # False while they await the place of use
    # Where a date or duration was given: for each element, "number", "time" or "duration".
    kinds: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        value: ArrayLike | None = None,
        *,
        fixed: bool = False,
        prior: Prior | None = None,
        bounds: tuple[float | None, float | None] = POSITIVE,
    ) -> None:
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(f"prior must come from autoconj.priors, not {prior!r}.")
        if not isinstance(fixed, bool | np.bool_):
            raise TypeError(f"fixed must be True or False, not {fixed!r}.")
        value, kinds = in_days(value, "A Param's value")
        self.value = None if value is None else _checked_value(value, "A Param's value")
        self.prior = prior
        self.calibration = None
        self.fixed = bool(fixed)
        self.bounds, kinds_of_bounds = _checked_bounds(bounds)
        self.kinds = kinds or kinds_of_bounds[:1]
        self.states_bounds = bounds is not POSITIVE
        if self.states_bounds:
            check_within(self.value, self.bounds, "A Param's value")

    def replace(self, **fields: Any) -> "Param":
        """A copy with some fields changed. Nothing is checked, so values may be traced."""
        return replaced(self, **fields)

    def __repr__(self) -> str:
        value = self.value
        if isinstance(value, np.ndarray | np.generic):
            value = np.array2string(np.asarray(value), precision=4, separator=", ")
        shown = [str(value)]
        shown += ["fixed=True"] if self.fixed else []
        shown += [f"prior={self.prior!r}"] if self.prior is not None else []
        shown += [f"bounds={self.bounds}"] if self.bounds != POSITIVE else []
        return f"Param({', '.join(shown)})"


ParamLike = Param | ArrayLike | None


def _checked_value(value: Any, name: str) -> NDArray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" and not hasattr(value, "__float__") or array.dtype.kind == "c":
        raise TypeError(f"{name} must be a number, an array of numbers or a Param, not {value!r}.")
    array = array.astype(np.float64)
    if array.size == 0 or not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return array


def _checked_bounds(bounds: Any) -> tuple[Bounds, tuple[str, ...]]:
    try:
        (low, low_kind), (high, high_kind) = (in_days(end, "A bound") for end in bounds)
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise TypeError(f"bounds must be a pair (low, high), not {bounds!r}.") from None
    if not low < high:
        raise ValueError(
            f"bounds need low < high, not {bounds!r}; to hold a value, pass fixed=True."
        )
    return (low, high), low_kind + high_kind


def check_within(value: NDArray | None, bounds: Bounds, name: str) -> None:
    """Refuse a value outside its bounds. A value may sit on a bound, but a scale may not be 0."""
    if value is None:
        return
    low, high = bounds
    if np.any(value < low) or np.any(value > high) or (bounds == POSITIVE and np.any(value == 0)):
        wanted = "be positive" if bounds == POSITIVE else f"lie within ({low:g}, {high:g})"
        raise ValueError(
            f"{name} must {wanted}, but is {value}. Change the value, or where other values "
            "make sense, pass Param(value, bounds=(low, high))."
        )


def intersect(first: Bounds, second: Bounds, name: str) -> Bounds:
    """The range that two requirements on one parameter share."""
    low, high = max(first[0], second[0]), min(first[1], second[1])
    if not low < high:
        raise ValueError(f"{name} cannot lie within both {first} and {second}; widen one of them.")
    return low, high


def as_param(
    given: ParamLike, name: str, bounds: Bounds = POSITIVE, kinds: tuple[str, ...] = ()
) -> Param:
    """A checked `Param` from whatever the user gave; it takes `bounds` unless it states its own.

    A parameter in the unit of a column names the `kinds` that it takes beside numbers.
    """
    if not isinstance(given, Param):
        value, found = in_days(given, name)
        given = Param(None if value is None else _checked_value(value, name)).replace(kinds=found)
    if refused := set(given.kinds) - {NUMBER, *kinds}:
        wanted = " or a ".join((NUMBER, *kinds))
        raise TypeError(f"{name} must be a {wanted}, not a {min(refused)}.")
    if not given.states_bounds:
        given = given.replace(bounds=_checked_bounds(bounds)[0], states_bounds=True)
    check_within(given.value, given.bounds, name)
    return given


def confined_param(
    given: ParamLike,
    name: str,
    bounds: Bounds = POSITIVE,
    ndim: int = 0,
    kinds: tuple[str, ...] = (),
) -> Param:
    """As `as_param`, for a parameter that has no meaning outside `bounds` or above `ndim` axes."""
    param = as_param(given, name, bounds, kinds)
    param = param.replace(bounds=intersect(param.bounds, bounds, name))
    check_within(param.value, param.bounds, name)
    if param.value is not None and param.value.ndim > ndim:
        wanted = "a single number" if ndim == 0 else "a number or one number a column"
        raise ValueError(f"{name} must be {wanted}, but has shape {param.value.shape}.")
    return param


def declared_param(declared: Param, given: ParamLike, name: str) -> Param:
    """A parameter of a user's kernel, within the bounds that its class `declared`.

    A plain value replaces only the declared start, and None leaves that too.
    """
    param = confined_param(given, name, declared.bounds, ndim=2, kinds=(DURATION, TIME))
    if isinstance(given, Param):
        return param
    value = declared.value if given is None else param.value
    return param.replace(value=value, fixed=declared.fixed, prior=declared.prior)


def map_params(change: Callable[[str, Param], Param], module: Tree, prefix: str) -> Tree:
    """Apply `change(dotted name, param)` to every parameter of a kernel or mean."""

    def visit(path: tuple, param: Param) -> Param:
        keys = [str(key.idx) if hasattr(key, "idx") else key.name for key in path]
        head, *rest = prefix, *(key for key in keys if key != "parts")
        if hasattr(module, "part_names"):
            head = module.part_names(prefix)[int(rest.pop(0))]
        return change(".".join([head, *rest]), param)

    return jax.tree_util.tree_map_with_path(visit, module, is_leaf=lambda x: isinstance(x, Param))


def named_params(module: Any, prefix: str) -> dict[str, Param]:
    """Every parameter of a kernel or mean, by dotted name."""
    found: dict[str, Param] = {}
    map_params(found.setdefault, module, prefix)
    return found
