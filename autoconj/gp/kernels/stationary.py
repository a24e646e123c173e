"""Kernels that are a function of the distance d = ‖(x − x′)/lengthscale‖.

A scalar lengthscale is isotropic; an array, or none, gives each column its own.
"""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from autoconj.data.values import DURATION
from autoconj.gp.kernels.base import ColumnsLike, Elementary, Inputs
from autoconj.gp.linalg import product
from autoconj.gp.parameters import Param, ParamLike, confined_param
from autoconj.gp.parameters.calibration import calibrated_scale
from autoconj.gp.parameters.scales import Scales, spread_of

_FEW_COLUMNS = 3


def _squared_distances(A: Array, B: Array, exact_near_zero: bool) -> Array:
    if A.shape[1] <= _FEW_COLUMNS:
        terms = [(a[:, None] - b[None, :]) ** 2 for a, b in zip(A.T, B.T, strict=True)]
        return sum(terms[1:], start=terms[0])
    if exact_near_zero:
        return jnp.sum((A[:, None, :] - B[None, :, :]) ** 2, axis=-1)
    # With the norms as two more columns, one product gives the distances and their gradient.
    left = jnp.column_stack([-2 * A, jnp.sum(A**2, axis=1), jnp.ones_like(A[:, 0])])
    right = jnp.column_stack([B, jnp.ones_like(B[:, 0]), jnp.sum(B**2, axis=1)])
    return product(left, right.T)


def _power(squared: Array, exponent: Array | float = 1.0) -> Array:
    """d^exponent from d², with gradient 0 at d = 0 where the plain formula gives NaN."""
    apart = squared > jnp.finfo(squared.dtype).eps ** 2
    safe = jnp.where(apart, squared, 1)
    return jnp.where(apart, jnp.sqrt(safe) ** exponent, 0)


class Stationary(Elementary):
    """`variance · correlation(d²)`."""

    lengthscale: Param
    # A correlation with a cusp at 0 would magnify the rounding in an expanded square.
    has_cusp: ClassVar[bool] = False
    length_kinds: ClassVar[tuple[str, ...]] = (DURATION,)

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        super().__init__(variance, columns=columns)
        self.lengthscale = confined_param(
            lengthscale, "lengthscale", ndim=1, kinds=self.length_kinds
        )

    @abc.abstractmethod
    def correlation(self, squared: Array) -> Array:
        """The correlation at squared distance d²."""

    def features(self, centred: Array) -> Array:
        """Coordinates in which d is the Euclidean distance."""
        return centred / self.lengthscale.value

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        X, Z = self.selected(X), self.selected(Z)
        centre = jax.lax.stop_gradient(jnp.mean(Z, axis=0))
        A, B = (self.features(rows - centre).astype(dtype) for rows in (X, Z))
        squared = _squared_distances(A, B, self.has_cusp)
        return jnp.asarray(self.variance.value, dtype) * self.correlation(squared)

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        typical = self.typical_lengthscales(scales)
        lengthscale = calibrated_scale(self.lengthscale, f"{name}.lengthscale", typical)
        return {**super().calibrated(scales, name), "lengthscale": lengthscale}

    def typical_lengthscales(self, scales: Scales) -> np.ndarray:
        """Where unset lengthscales start."""
        return scales.lengthscales()


class RBF(Stationary):
    """`variance · exp(−d²/2)`."""

    __init__ = Stationary.__init__

    def correlation(self, squared: Array) -> Array:
        return jnp.exp(-0.5 * squared)


class Matern12(Stationary):
    """`variance · exp(−d)`."""

    __init__ = Stationary.__init__
    has_cusp: ClassVar[bool] = True

    def correlation(self, squared: Array) -> Array:
        return jnp.exp(-_power(squared))


class Matern32(Stationary):
    """`variance · (1 + √3·d) · exp(−√3·d)`."""

    __init__ = Stationary.__init__

    def correlation(self, squared: Array) -> Array:
        scaled = _power(3 * squared)
        return (1 + scaled) * jnp.exp(-scaled)


class Matern52(Stationary):
    """`variance · (1 + √5·d + 5d²/3) · exp(−√5·d)`."""

    __init__ = Stationary.__init__

    def correlation(self, squared: Array) -> Array:
        scaled = _power(5 * squared)
        return (1 + scaled + scaled**2 / 3) * jnp.exp(-scaled)


class RationalQuadratic(Stationary):
    """`variance · (1 + d²/(2·alpha))^(−alpha)`."""

    alpha: Param

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        alpha: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        super().__init__(variance, lengthscale, columns=columns)
        self.alpha = confined_param(alpha, "alpha")

    def correlation(self, squared: Array) -> Array:
        alpha = jnp.asarray(self.alpha.value, squared.dtype)
        return jnp.exp(-alpha * jnp.log1p(jnp.maximum(squared, 0) / (2 * alpha)))

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        alpha = calibrated_scale(self.alpha, f"{name}.alpha", 1.0, reach=(7.0, 12.0))
        return {**super().calibrated(scales, name), "alpha": alpha}


class PoweredExponential(Stationary):
    """`variance · exp(−d^power)`, for 0 < power ≤ 2."""

    power: Param
    has_cusp: ClassVar[bool] = True

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        power: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        super().__init__(variance, lengthscale, columns=columns)
        self.power = confined_param(power, "power", (0.0, 2.0))
        if self.power.value == 0:
            raise ValueError("power must be above 0 and at most 2.")

    def correlation(self, squared: Array) -> Array:
        return jnp.exp(-_power(squared, jnp.asarray(self.power.value, squared.dtype)))

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        power = calibrated_scale(self.power, f"{name}.power", 1.5, reach=(6.0, 12.0))
        return {**super().calibrated(scales, name), "power": power}


class Periodic(Stationary):
    """`variance · exp(−2 Σ sin²(π(x − x′)/period)/lengthscale²)` over columns.

    The lengthscale has no units. An unset period starts at the peak of the periodogram.
    """

    period: Param
    length_kinds: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        period: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        super().__init__(variance, lengthscale, columns=columns)
        self.period = confined_param(period, "period", ndim=1, kinds=(DURATION,))

    def correlation(self, squared: Array) -> Array:
        return jnp.exp(-0.5 * squared)

    def features(self, centred: Array) -> Array:
        angle = 2 * jnp.pi * centred / self.period.value
        lengthscale = self.lengthscale.value
        return jnp.hstack([jnp.cos(angle) / lengthscale, jnp.sin(angle) / lengthscale])

    def typical_lengthscales(self, scales: Scales) -> np.ndarray:
        width = scales.X.shape[1]
        return np.full(width, np.sqrt(width * scales.shrink))

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        given = self.period.value
        extent = 4 * spread_of(scales.X)
        typical = scales.periods() if given is None else np.full(len(extent), given.mean())
        # Over many cycles a small change of period shifts the phase a long way.
        step = np.minimum(1.0, np.min(typical / extent))
        period = calibrated_scale(self.period, f"{name}.period", typical, step=step)
        return {**super().calibrated(scales, name), "period": period}
