"""Prior means of f. Each gives (n,), or (n, K) for K latent functions."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.data.values import DURATION, NUMBER, TIME
from autoconj.gp.kernels.checks import ColumnsLike, checked_columns, select_columns
from autoconj.gp.parameters import REAL, Param, ParamLike, confined_param, replaced
from autoconj.gp.parameters.calibration import calibrated_location
from autoconj.gp.parameters.priors import Normal
from autoconj.gp.parameters.scales import Columns, Scales
from autoconj.gp.parameters.times import check_time_columns
from autoconj.gp.user_function import UserFunction
from autoconj.likelihood.special import namespace
from autoconj.runtime import warn

Started = tuple["Mean", NDArray]


class Mean(eqx.Module):
    """A mean function of float64 inputs (n, d)."""

    @abc.abstractmethod
    def __call__(self, X: Array | NDArray) -> Array: ...

    @abc.abstractmethod
    def started(self, X: NDArray, guess: NDArray, spread: float) -> Started:
        """This mean calibrated to a guess at f, (n,) or (n, K), and its values at `X`."""

    def started_on(self, scales: Scales, guess: NDArray, spread: float, name: str) -> Started:
        """As `started`, for a mean that needs the rows' weights or the columns' kinds."""
        return self.started(scales.X, guess, spread)

    def basis(self, X: Any) -> Any:
        """The (n, p) functions that this mean's coefficients multiply."""
        return X[:, :0]

    def prior_widths(self) -> NDArray:
        """Each started coefficient's prior deviation, or 0 if it is fixed: (p,) or (K, p)."""
        return np.zeros(0)

    def check_unchanged(self) -> None:
        """Raise a ValueError if this mean gives other values than when it was fitted."""


class Zero(Mean):
    """f is centred on 0.

    Args:
        latent_shape: (K,) for K latent functions. A fit sets it.

    Examples:
        >>> import autoconj, numpy as np
        >>> autoconj.means.Zero()(np.ones((2, 1))).tolist()
        [0.0, 0.0]
    """

    latent_shape: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, X: Array | NDArray) -> Array:
        return jnp.zeros((len(X), *self.latent_shape))

    def started(self, X: NDArray, guess: NDArray, spread: float) -> Started:
        return Zero(guess.shape[1:]), np.zeros_like(guess)


class _Learned(Mean):
    """A mean with coefficients, which `started_on` calibrates."""

    def started(self, X: NDArray, guess: NDArray, spread: float) -> Started:
        scales = Scales(X, guess, spread**2, None, (NUMBER,) * X.shape[1])
        return self.started_on(scales, guess, spread, "mean")


def _calibrated_level(constant: Param, level: NDArray, spread: float, name: str) -> Param:
    if constant.value is not None and constant.value.shape != level.shape:
        if constant.value.ndim:
            raise ValueError(
                f"{name}.constant has shape {constant.value.shape}, but must be one number for "
                f"each latent function: {level.shape}."
            )
        constant = constant.replace(value=np.full(level.shape, constant.value))
    return calibrated_location(constant, f"{name}.constant", level, spread)


def _prior_width(param: Param) -> NDArray:
    """The deviation of the user's prior, or else of the default one, which is wide."""
    shape = np.shape(param.value)
    if param.fixed or param.calibration is None:
        return np.zeros(shape)
    prior = param.calibration.default_prior if param.prior is None else param.prior
    if isinstance(prior, Normal):
        width = np.broadcast_to(prior.sigma, shape)
    else:
        width = np.std(prior.sample(np.random.default_rng(0), (1000, *shape)), axis=0)
    return np.minimum(width, (param.bounds[1] - param.bounds[0]) / 2)


class Constant(_Learned):
    """f is centred on a constant.

    Args:
        constant: Its starting value, or a `Param`. By default it starts from the data.

    Examples:
        >>> import autoconj, numpy as np
        >>> autoconj.means.Constant(3.0)(np.ones((2, 1))).tolist()
        [3.0, 3.0]
    """

    constant: Param

    def __init__(self, constant: ParamLike = None) -> None:
        self.constant = confined_param(constant, "constant", REAL, ndim=1)

    def __call__(self, X: Array | NDArray) -> Array:
        return jnp.broadcast_to(self.constant.value, (len(X), *jnp.shape(self.constant.value)))

    def started_on(self, scales: Scales, guess: NDArray, spread: float, name: str) -> Started:
        level = np.average(guess, axis=0, weights=scales.weights)
        constant = _calibrated_level(self.constant, level, spread, name)
        return replaced(self, constant=constant), np.broadcast_to(constant.value, guess.shape)

    def basis(self, X: Any) -> Any:
        return np.ones((len(X), 1))

    def prior_widths(self) -> NDArray:
        return _prior_width(self.constant)[..., None]


class Linear(_Learned):
    """f is centred on `constant + (x − origin) · slope`.

    Each argument is a starting value or a `Param`, and by default starts from the data.

    Args:
        constant: The mean at the origin.
        slope: One value for each column.
        origin: It is never learned. By default it is the centre of the data, or 0 when a
            constant is given.
        columns: The positions or names of the columns that have a slope. The default is all but
            the category columns.

    Examples:
        >>> import autoconj, numpy as np
        >>> autoconj.means.Linear(1.0, slope=[2.0])(np.array([[0.0], [3.0]])).tolist()
        [1.0, 7.0]
    """

    constant: Param
    slope: Param
    origin: Param
    columns: Columns | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        constant: ParamLike = None,
        slope: ParamLike = None,
        origin: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        self.columns = checked_columns(columns)
        self.constant = confined_param(constant, "constant", REAL, ndim=1)
        self.slope = confined_param(slope, "slope", REAL, ndim=2)
        if origin is None and self.constant.value is not None:
            origin = 0.0
        self.origin = confined_param(origin, "origin", REAL, 1, (TIME, DURATION)).replace(
            fixed=True
        )

    def __call__(self, X: Array | NDArray) -> Array:
        return self.constant.value + jnp.matmul(self._offsets(X), self.slope.value)

    def _offsets(self, X: Any) -> Any:
        return select_columns(X, self.columns) - self.origin.value

    def started_on(self, scales: Scales, guess: NDArray, spread: float, name: str) -> Started:
        scales, columns = scales.select(scales.numeric_columns(self.columns, "A linear mean"))
        check_time_columns(self.origin.kinds, scales.kinds, f"{name}.origin")
        X, centre, widths, weights = scales.X, scales.centre, scales.spread, scales.weights
        origin = calibrated_location(self.origin, f"{name}.origin", centre, widths)
        standard = (X - centre) / widths
        weighted = standard.T if weights is None else standard.T * weights
        ridge = weighted @ standard + np.eye(len(widths))
        fitted = np.linalg.solve(ridge, weighted @ (guess - np.average(guess, 0, weights)))
        unit = widths.reshape(-1, *[1] * (guess.ndim - 1))
        slope = self.slope
        if slope.value is not None and slope.value.ndim == 0:
            slope = slope.replace(value=np.full(fitted.shape, slope.value))
        slope = calibrated_location(slope, f"{name}.slope", fitted / unit, spread / unit)
        trend = (X - origin.value) @ slope.value
        leverage = np.sqrt(1 + np.sum(((centre - origin.value) / widths) ** 2))
        level = np.average(guess - trend, axis=0, weights=weights)
        constant = _calibrated_level(self.constant, level, spread * leverage, name)
        started = replaced(self, constant=constant, slope=slope, origin=origin, columns=columns)
        return started, constant.value + trend

    def basis(self, X: Any) -> Any:
        return namespace(X).column_stack([np.ones(len(X)), self._offsets(X)])

    def prior_widths(self) -> NDArray:
        return np.concatenate([_prior_width(self.constant)[None], _prior_width(self.slope)]).T


class Function(Mean):
    """A fixed function of the inputs, written in JAX or in NumPy.

    Args:
        function: Maps the (n, d) float array of inputs to (n,) values. Each row's value must
            depend on that row alone.
        latent_shape: (K,) for K latent functions. A fit sets it.

    Examples:
        >>> import autoconj, numpy as np
        >>> mean = autoconj.means.Function(lambda X: 2 * X[:, 0])
        >>> mean(np.array([[1.0], [3.0]])).tolist()
        [2.0, 6.0]
    """

    guarded: UserFunction = eqx.field(static=True)
    latent_shape: tuple[int, ...] = eqx.field(static=True, default=())

    def __init__(self, function: Callable[[Any], Any], latent_shape: tuple[int, ...] = ()) -> None:
        self.guarded = function if isinstance(function, UserFunction) else UserFunction(function)
        self.latent_shape = latent_shape

    @property
    def function(self) -> Callable[[Any], Any]:
        """The function that was given."""
        return self.guarded.__wrapped__

    def __call__(self, X: Array | NDArray) -> Array:
        if not isinstance(X, jax.core.Tracer):
            return jnp.asarray(self._on_host(np.asarray(X)))
        shape = (len(X), *self.latent_shape)
        try:
            values = jnp.asarray(self.guarded(X), jnp.float64)
        except Exception:  # NumPy code fails on a tracer in many ways; real faults recur on host
            return self._through_callback(X, shape)
        return self._shaped(values, len(X))

    def _shaped(self, values: Any, rows: int) -> Any:
        shape = (rows, *self.latent_shape)
        if values.shape not in ((), (rows,), (rows, 1), shape):
            raise ValueError(
                f"The mean function must return one value a row, shape {shape}, "
                f"but returned shape {values.shape}."
            )
        if values.ndim and values.shape != shape:
            values = values.reshape(rows, *[1] * len(self.latent_shape))
        return values + np.zeros(shape)

    def _on_host(self, X: NDArray) -> NDArray:
        values = self.guarded(np.array(X))  # a copy, which the function is free to alter
        return self._shaped(np.asarray(values, dtype=np.float64), len(X))

    def _through_callback(self, X: Array, shape: tuple[int, ...]) -> Array:
        # Callbacks run on XLA's threads, where float64 is off, so values cross as raw words.
        def call(words: NDArray) -> NDArray:
            values = self._on_host(np.ascontiguousarray(words).view(np.float64)[..., 0])
            return np.ascontiguousarray(values)[..., None].view(np.uint32)

        words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(X), jnp.uint32)
        returned = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
        result = jax.pure_callback(call, returned, words, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(result, jnp.float64)

    def started(self, X: NDArray, guess: NDArray, spread: float) -> Started:
        unpinned = Function(self.guarded, guess.shape[1:])
        values = unpinned._on_host(X)
        if not np.all(np.isfinite(values)):
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise ValueError(f"The mean function is not finite at the row {X[row]} of X.")
        started = unpinned.pinned(X, values)
        try:
            started.check_unchanged()  # on a sample of the rows, which must give the same values
        except (ValueError, TypeError):
            started.guarded.sample = None
            warn(
                "The mean function's value at a row depends on the other rows, but it is called "
                "on blocks of rows. Compute such things as X.mean(axis=0) beforehand.",
                UserWarning,
            )
        return started, values

    def pinned(self, X: NDArray, values: NDArray) -> "Function":
        """This mean, which gives `values` at X, made safe from later changes to its variables."""
        return Function(self.guarded.pinned(X, values), self.latent_shape)

    def check_unchanged(self) -> None:
        if self.guarded.sample is not None:
            self.check_values(*self.guarded.sample)

    def check_values(self, X: NDArray, then: NDArray) -> None:
        """Raise a ValueError unless the values at X are those that it gave in the fit."""
        now = self._on_host(X)
        # Room for rounding in float32, which a large offset must not turn into a real gap.
        same = np.abs(now - then) <= 1e-5 * np.ptp(then) + 1e-12 * np.abs(then).max()
        if not same.all():
            place = tuple(np.argwhere(~same)[0])
            raise ValueError(
                f"mean is not the function that this model was fitted with: on stored row "
                f"{place[0]} it gives {now[place]}, and the original gave {then[place]}. Pass the "
                "original. If a variable that it reads has changed, restore it, or bind its value "
                "before fitting: lambda X, slope=slope: slope * X[:, 0]."
            )


def as_mean(mean: Any) -> Mean:
    """A `Mean` from its name, a function, or a constant's starting value."""
    named: dict[str, Callable[[], Mean]] = {"zero": Zero, "constant": Constant, "linear": Linear}
    if isinstance(mean, Mean):
        return mean
    if isinstance(mean, str) and mean in named:
        return named[mean]()
    if isinstance(mean, Param | int | float):
        return Constant(mean)
    if callable(mean) and not isinstance(mean, type):
        return Function(mean)
    raise ValueError(f"mean must be one of {list(named)}, a number or a function, not {mean!r}.")
