"""What every kernel offers, and how kernels combine with each other and with numbers."""

import abc
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from autoconj.gp.kernels.checks import (
    ColumnsLike,
    check_user_formula,
    checked_columns,
    select_columns,
)
from autoconj.gp.parameters import (
    Param,
    ParamLike,
    confined_param,
    map_params,
    named_params,
    replaced,
)
from autoconj.gp.parameters.calibration import calibrated_scale
from autoconj.gp.parameters.param import declared_param
from autoconj.gp.parameters.scales import Columns, Scales
from autoconj.gp.parameters.times import check_time_columns, in_days
from autoconj.runtime import entry_point

Inputs = Array | NDArray


class Kernel(eqx.Module):
    """A covariance function. To write your own, subclass `Stationary` or `Pairwise`.

    Examples:
        >>> from autoconj import kernels
        >>> isinstance(kernels.RBF() + kernels.Periodic(), kernels.Kernel)
        True
    """

    @abc.abstractmethod
    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        """Covariances (n, m) between two sets of rows, without white noise.

        Inputs are centred and scaled in float64, so `dtype` may be float32 in any units.
        """

    @abc.abstractmethod
    def diagonal(self, X: Inputs) -> Array:
        """Prior variances (n,)."""

    @abc.abstractmethod
    def started(self, scales: Scales, name: str) -> "Kernel":
        """This kernel with its parameters calibrated to the data."""

    def gram(self, X: Inputs) -> Array:
        """Covariances (n, n) of a set of rows with itself."""
        return self.cross(X, X)

    @entry_point
    def __call__(self, X: ArrayLike, Z: ArrayLike | None = None) -> NDArray:
        """The covariance matrix, once every parameter has a value.

        Args:
            X: Inputs, (n, d) or (n,).
            Z: Other inputs, (m, d) or (m,). The default is `X` itself, with any white noise.

        Returns:
            The (n, m) covariances.

        Examples:
            >>> from autoconj import kernels
            >>> kernels.Linear(1.0)([1.0, 2.0], [3.0])
            array([[3.],
                   [6.]])
        """
        unset = [name for name, p in named_params(self, "kernel").items() if p.value is None]
        if unset:
            raise ValueError(f"{unset} have no value yet. Give them one, or use fit.model.kernel.")
        rows = [np.asarray(in_days(A, "X")[0], np.float64) for A in (X, X if Z is None else Z)]
        left, right = (A.reshape(len(A), -1) for A in rows)
        return np.asarray(self.gram(left) if Z is None else self.cross(left, right))

    def __add__(self, other: "Kernel | float") -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: float) -> "Kernel":
        return self if other == 0 else Sum(other, self)  # sum() starts from 0

    def __mul__(self, other: "Kernel | float") -> "Product":
        return Product(self, other)

    def __rmul__(self, other: float) -> "Product":
        return Product(other, self)


class Elementary(Kernel):
    """A kernel with a variance of its own, on some or all columns.

    A subclass that inherits `__init__` names it again, or type checkers invent one from its fields.
    """

    variance: Param
    columns: Columns | None = eqx.field(static=True)
    # The positions in X of the columns that hold category codes. A fit sets them.
    category_columns: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    variance_share: ClassVar[float] = 1.0
    needs_numbers: ClassVar[bool] = False  # whether its formula has no meaning for categories

    def __init__(self, variance: ParamLike = None, *, columns: ColumnsLike = None) -> None:
        self.variance = confined_param(variance, "variance")
        self.columns, self.category_columns = checked_columns(columns), ()

    def set_declared_fields(self, given: Mapping[str, Any]) -> None:
        """In a constructor, set the fields that have defaults, from `given` where it names them."""
        defaults = {f.name: f.default for f in fields(self) if f.default is not MISSING}
        del defaults["category_columns"]
        if unknown := sorted(given.keys() - defaults.keys()):
            raise TypeError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. "
                f"To add one, declare it in the class: {unknown[0]}: Param = Param(1.0)"
            )
        for name, default in defaults.items():
            value = given.get(name, default)
            if name not in vars(self):  # a subclass's own constructor may have set it
                is_param = isinstance(default, Param)
                setattr(self, name, declared_param(default, value, name) if is_param else value)

    @property
    def is_users_own(self) -> bool:
        """Whether the class is defined outside this library."""
        return not type(self).__module__.startswith("autoconj.")

    def diagonal(self, X: Inputs) -> Array:
        return jnp.full(len(X), self.variance.value)

    def selected(self, X: Inputs) -> Array:
        """The columns of `X` that this kernel sees."""
        return jnp.asarray(select_columns(X, self.columns))

    def columns_in(self, scales: Scales) -> Columns | None:
        """The columns of these data that this kernel is to see; None is all."""
        if self.needs_numbers:
            return scales.numeric_columns(self.columns, f"kernels.{type(self).__name__}")
        return self.columns

    def started(self, scales: Scales, name: str) -> Kernel:
        if self.columns is not None:  # a numeric column that is asked for by name stays numeric
            named = tuple(column for column in self.columns if column not in self.category_columns)
            scales = scales.without_groupings(named)
        category_columns = scales.category_columns
        scales, columns = scales.select(self.columns_in(scales))
        for dotted, param in named_params(self, name).items():
            check_time_columns(param.kinds, scales.kinds, dotted)
        # Of a parameter that a user's class adds, only its starting value tells its size.
        added = {
            key: calibrated_scale(p, f"{name}.{key}", 1.0 if p.value is None else p.value)
            for key, p in vars(self).items()
            if isinstance(p, Param) and key not in self._fields_with_rules()
        }
        started = replaced(self, columns=None, category_columns=scales.category_columns, **added)
        try:
            started = replaced(started, **started.calibrated(scales, name))
            if self.is_users_own:
                started.check_formula(scales.probe_rows())
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"Write the formula of {type(self).__name__} with jax.numpy, and with jnp.where "
                "in place of `if`, so that it can be compiled and differentiated."
            ) from error
        return replaced(started, columns=columns, category_columns=category_columns)

    def _fields_with_rules(self) -> set[str]:
        """Those of the last class to define `calibrated`."""
        ruling = next(kind for kind in type(self).__mro__ if "calibrated" in vars(kind))
        return {field.name for field in fields(ruling)}

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        """The parameters that have a rule, calibrated to the selected columns."""
        typical = self.variance_share * scales.variance
        return {"variance": calibrated_variance(self.variance, name, typical, scales)}

    def check_formula(self, X: Inputs) -> None:
        """Refuse a formula that gives no covariance matrix at these rows, or a stale one."""
        check_user_formula(self, X)


def calibrated_variance(variance: Param, kernel: str, typical: ArrayLike, scales: Scales) -> Param:
    """A kernel's variance may vanish, but not grow until the noise is lost to rounding."""
    # With the noise at its floor, e¹⁰ leaves a condition number of about 1e13.
    reach = 20.0, 10.0 + math.log(scales.headroom)
    return calibrated_scale(variance, f"{kernel}.variance", typical, log_spread=2.0, reach=reach)


class Constant(Elementary):
    """The same covariance for every pair of rows: an unknown offset, or a factor on a kernel.

    Args:
        variance: That covariance: a starting value or a `Param`.
        columns: Has no effect on the covariance.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Constant(2.0)([0.0], [5.0])
        array([[2.]])
    """

    __init__ = Elementary.__init__

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        return jnp.full((len(X), len(Z)), self.variance.value, dtype)


class _Combination(Kernel):
    parts: tuple[Kernel, ...]

    def __init__(self, *parts: Kernel | float) -> None:
        flat: list[Kernel] = []
        for part in parts:
            if isinstance(part, type(self)):
                flat.extend(part.parts)
            elif isinstance(part, Kernel):
                flat.append(part)
            elif isinstance(part, numbers.Real):
                flat.append(Constant(float(part)))
            else:
                raise TypeError(f"Kernels combine with kernels and numbers, not with {part!r}.")
        if not flat:
            raise ValueError(f"{type(self).__name__} needs at least one kernel.")
        self.parts = tuple(flat)

    def part_names(self, name: str) -> list[str]:
        """What the names of each part's parameters begin with."""
        return [f"{name}.{index}" for index in range(len(self.parts))]

    @abc.abstractmethod
    def _combine(self, terms: list[Array]) -> Array: ...

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        return self._combine([part.cross(X, Z, dtype) for part in self.parts])

    def gram(self, X: Inputs) -> Array:
        return self._combine([part.gram(X) for part in self.parts])

    def diagonal(self, X: Inputs) -> Array:
        return self._combine([part.diagonal(X) for part in self.parts])


class Sum(_Combination):
    """`a + b`. The terms' parameters are named by position: `kernel.0.variance`.

    Args:
        *parts: Kernels, or numbers that stand for `Constant` kernels.

    Examples:
        >>> from autoconj import kernels
        >>> (kernels.Linear(1.0) + 2.0)([3.0])
        array([[11.]])
    """

    __init__ = _Combination.__init__

    def _combine(self, terms: list[Array]) -> Array:
        return sum(terms[1:], start=terms[0])

    def started(self, scales: Scales, name: str) -> Kernel:
        parts: list[Kernel] = []
        kinds = [(type(part), getattr(part, "columns", None)) for part in self.parts]
        for index, part in enumerate(self.parts):
            # Lengthscales a factor of 4 apart describe different things from the first step.
            shrink = scales.shrink / 4 ** kinds[:index].count(kinds[index])
            share = replace(scales, variance=scales.variance / len(self.parts), shrink=shrink)
            taken = scales.taken_periods + _periods(*parts, *self.parts[index + 1 :])
            parts.append(part.started(replace(share, taken_periods=taken), f"{name}.{index}"))
        return replaced(self, parts=tuple(parts))


class Product(_Combination):
    """`a * b`. One variance is enough, so later factors hold theirs at 1 unless it is given.

    Args:
        *parts: Kernels, or numbers that stand for `Constant` kernels.

    Examples:
        >>> from autoconj import kernels
        >>> (kernels.Linear(1.0) * 2.0)([3.0])
        array([[18.]])
    """

    __init__ = _Combination.__init__

    def _combine(self, terms: list[Array]) -> Array:
        return math.prod(terms[1:], start=terms[0])

    def started(self, scales: Scales, name: str) -> Kernel:
        first, *others = self.parts
        if any(key.endswith(".period") for key in named_params(self, name)):
            scales = replace(scales, is_envelope=True)
        parts = [first.started(scales, f"{name}.0")]
        for index, part in enumerate(others, start=1):
            if isinstance(part, Elementary):
                part = map_params(_hold_unset_variance, part, "factor")
            taken = scales.taken_periods + _periods(*parts)
            factor = replace(scales, variance=1.0, taken_periods=taken)
            parts.append(part.started(factor, f"{name}.{index}"))
        return replaced(self, parts=tuple(parts))


def elementary_parts(kernel: Kernel, name: str = "kernel") -> Iterator[tuple[str, Any]]:
    """The kernels that sums and products are built from, each with its dotted name."""
    if isinstance(kernel, _Combination):
        for part, own in zip(kernel.parts, kernel.part_names(name), strict=True):
            yield from elementary_parts(part, own)
    else:
        yield name, kernel


def _periods(*kernels: Kernel) -> tuple[float, ...]:
    """The periods in these kernels that have a value."""
    params = named_params(kernels, "kernel").items()
    values = [p.value for name, p in params if name.endswith(".period") and p.value is not None]
    return tuple(period for value in values for period in np.ravel(value))


def _hold_unset_variance(name: str, param: Param) -> Param:
    unset = name == "factor.variance" and param.value is None and param.prior is None
    return param.replace(fixed=True) if unset else param
