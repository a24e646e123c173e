"""The kernels that use no distance: linear and white."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from autoconj.data.values import DURATION, TIME
from autoconj.gp.kernels.base import (
    Elementary,
    Inputs,
    calibrated_variance,
)
from autoconj.gp.kernels.checks import ColumnsLike, checked_columns
from autoconj.gp.parameters import REAL, Param, ParamLike, confined_param
from autoconj.gp.parameters.calibration import calibrated_location
from autoconj.gp.parameters.scales import Scales


class White(Elementary):
    """Independent noise on each latent value.

    Args:
        variance: That of the noise: a starting value or a `Param`.
        columns: Has no effect on the covariance.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.White(2.0)([0.0, 0.0])
        array([[2., 0.],
               [0., 2.]])
    """

    variance_share: ClassVar[float] = 0.1  # like the noise, it starts below the signal
    __init__ = Elementary.__init__

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        return jnp.zeros((len(X), len(Z)), dtype)

    def gram(self, X: Inputs) -> Array:
        return self.variance.value * jnp.eye(len(X))


class Linear(Elementary):
    """`Σ variance · (x − origin)(x′ − origin)` over columns: linear regression.

    Args:
        variance: That of the slopes: one number for all columns, or one for each.
        origin: Where f is 0. It is the centre of the data if `variance` is unset, so that raw
            units work, and otherwise 0. It is learned only if it is given as a `Param`.
        columns: The positions or names of the columns that it sees. The default is all but
            the category columns.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Linear(2.0)([3.0], [4.0])
        array([[24.]])
    """

    origin: Param
    needs_numbers: ClassVar[bool] = True

    def __init__(
        self, variance: ParamLike = None, origin: ParamLike = None, *, columns: ColumnsLike = None
    ) -> None:
        self.variance = confined_param(variance, "variance", ndim=1)
        if not isinstance(origin, Param):
            at_zero = origin is None and self.variance.value is not None
            origin = Param(0.0 if at_zero else origin, fixed=True)
        self.origin = confined_param(origin, "origin", REAL, 1, (TIME, DURATION))
        self.columns, self.category_columns = checked_columns(columns), ()

    def _features(self, X: Inputs) -> Array:
        return (self.selected(X) - self.origin.value) * jnp.sqrt(self.variance.value)

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        return self._features(X).astype(dtype) @ self._features(Z).astype(dtype).T

    def diagonal(self, X: Inputs) -> Array:
        return jnp.sum(self._features(X) ** 2, axis=1)

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        centre, spread = scales.centre, scales.spread
        origin = calibrated_location(self.origin, f"{name}.origin", centre, spread)
        squares = spread**2 + (centre - origin.value) ** 2
        if np.shape(self.variance.value) == () and self.variance.value is not None:
            squares = squares.mean()
        typical = scales.variance / (len(centre) * squares)
        variance = calibrated_variance(self.variance, name, typical, scales)
        return {"variance": variance, "origin": origin}
