"""Kernels that are a function of the distance d = ‖(x − x′)/lengthscale‖.

A scalar lengthscale is isotropic; an array, or none, gives each column its own.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.data.values import DURATION
from autoconj.gp.kernels.checks import ColumnsLike
from autoconj.gp.kernels.distance import Stationary, where_apart
from autoconj.gp.parameters import Param, ParamLike, confined_param
from autoconj.gp.parameters.calibration import calibrated_scale
from autoconj.gp.parameters.scales import Scales


class _Standard(Stationary):
    """The library's stationary kernels, whose constructors name all that they take."""

    has_cusp: ClassVar[bool] = False

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        super().__init__(variance, lengthscale, columns=columns)


class RBF(_Standard):
    """The squared exponential kernel, `variance · exp(−d²/2)`, for a very smooth f.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.RBF(2.0, 1.0)([0.0], [1.0]).round(3)
        array([[1.213]])
    """

    __init__ = _Standard.__init__

    def correlation(self, squared: Array) -> Array:
        return jnp.exp(-0.5 * squared)


class Matern12(_Standard):
    """The exponential kernel, `variance · exp(−d)`, for an f as rough as Brownian motion.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Matern12(2.0, 1.0)([0.0], [1.0]).round(3)
        array([[0.736]])
    """

    __init__ = _Standard.__init__
    has_cusp: ClassVar[bool] = True

    def correlation(self, squared: Array) -> Array:
        return jnp.exp(-jnp.sqrt(squared))


class Matern32(_Standard):
    """`variance · (1 + √3·d) · exp(−√3·d)`, for an f with one derivative.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Matern32(2.0, 1.0)([0.0], [1.0]).round(3)
        array([[0.967]])
    """

    __init__ = _Standard.__init__

    def correlation(self, squared: Array) -> Array:
        scaled = where_apart(jnp.sqrt, 3 * squared, 0)
        return (1 + scaled) * jnp.exp(-scaled)


class Matern52(_Standard):
    """`variance · (1 + √5·d + 5d²/3) · exp(−√5·d)`, for an f with two derivatives.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Matern52(2.0, 1.0)([0.0], [1.0]).round(3)
        array([[1.048]])
    """

    __init__ = _Standard.__init__

    def correlation(self, squared: Array) -> Array:
        scaled = where_apart(jnp.sqrt, 5 * squared, 0)
        return (1 + scaled + scaled**2 / 3) * jnp.exp(-scaled)


class RationalQuadratic(_Standard):
    """`variance · (1 + d²/(2·alpha))^(−alpha)`: a mixture of RBF kernels of many lengthscales.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        alpha: The smaller it is, the more the lengthscales vary.
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.RationalQuadratic(2.0, 1.0, alpha=1.0)([0.0], [1.0]).round(3)
        array([[1.333]])
    """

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
        # Above e¹² the kernel is an RBF to rounding, and below e⁻⁷ it is all but constant.
        alpha = calibrated_scale(self.alpha, f"{name}.alpha", 1.0, reach=(7.0, 12.0))
        return {**super().calibrated(scales, name), "alpha": alpha}


class PoweredExponential(_Standard):
    """`variance · exp(−d^power)`, whose roughness can be learned.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        power: Above 0 and at most 2. The smaller it is, the rougher f is.
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.PoweredExponential(2.0, 4.0, power=0.5)([0.0], [1.0]).round(3)
        array([[1.213]])
    """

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
        return jnp.exp(-(jnp.sqrt(squared) ** jnp.asarray(self.power.value, squared.dtype)))

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        # The start lies between the exponential and the RBF; the reach is from 0.015 to nearly 2.
        power = calibrated_scale(self.power, f"{name}.power", 1.5, reach=(6.0, 12.0))
        return {**super().calibrated(scales, name), "power": power}


class Periodic(_Standard):
    """`variance · exp(−2 Σ sin²(π(x − x′)/period)/lengthscale²)`, summed over columns.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: Has no units. Below 1, a cycle has more than one peak.
        period: A number, or for a time column a duration. Unset, it is sought in the data.
        columns: The positions or names of the columns that it sees. The default is all but
            the category columns.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Periodic(2.0, 1.0, period=7.0)([0.0], [3.5, 7.0]).round(2)
        array([[0.27, 2.  ]])
    """

    period: Param
    needs_numbers: ClassVar[bool] = True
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
        extent = 4 * scales.spread
        typical = scales.periods() if given is None else np.full(len(extent), given.mean())
        # Over many cycles a small change of period shifts the phase a long way.
        step = np.minimum(1.0, np.min(typical / extent))
        period = calibrated_scale(self.period, f"{name}.period", typical, step=step)
        return {**super().calibrated(scales, name), "period": period}
