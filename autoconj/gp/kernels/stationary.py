"""Kernels that are a function of the distance d = ‖(x − x′)/lengthscale‖.

A scalar lengthscale is isotropic; an array, or none, gives each column its own.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from autoconj.data.values import DURATION
from autoconj.gp.kernels.base import Elementary, Inputs
from autoconj.gp.kernels.checks import ColumnsLike
from autoconj.gp.linalg import product
from autoconj.gp.parameters import Param, ParamLike, confined_param
from autoconj.gp.parameters.calibration import calibrated_scale
from autoconj.gp.parameters.scales import Scales, spread_of

_FEW_COLUMNS = 3  # up to here, differences column by column are faster than a matrix product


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


def _where_apart(function: Callable[[Array], Array], squared: Array, at_zero: float) -> Array:
    """`function` of d², kept from d = 0, where a root or a quotient would give a NaN gradient."""
    apart = squared > jnp.finfo(squared.dtype).eps ** 2
    return jnp.where(apart, function(jnp.where(apart, squared, 1)), at_zero)


class Stationary(Elementary):
    """The base of your own kernel `variance · correlation(d²)`, with d = ‖(x − x′)/lengthscale‖.

    Define `correlation` with `jax.numpy`. Declare any further parameters as fields, each with a
    `Param` that gives its default start and its bounds.

    Args:
        variance: The prior variance of f: a starting value or a `Param`.
        lengthscale: One number for all columns, or one for each. Unset, each has its own.
        columns: The positions or names of the columns that it sees. The default is all.
        **own: Starting values or `Param`s for the fields that the subclass declares.

    Examples:
        >>> from autoconj import Param, kernels
        >>> class Cauchy(kernels.Stationary):
        ...     decay: Param = Param(1.0)
        ...
        ...     def correlation(self, squared):
        ...         return (1 + squared) ** -self.decay.value
        >>> Cauchy(1.0, 1.0, decay=2.0)([0.0], [1.0])
        array([[0.25]])
    """

    lengthscale: Param
    # A correlation that is smooth in d² needs no care at 0, which allows faster distances.
    has_cusp: ClassVar[bool] = True
    length_kinds: ClassVar[tuple[str, ...]] = (DURATION,)

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        *,
        columns: ColumnsLike = None,
        **own: Any,
    ) -> None:
        self.set_declared_fields(own)
        super().__init__(variance, columns=columns)
        self.lengthscale = confined_param(
            lengthscale, "lengthscale", ndim=1, kinds=self.length_kinds
        )

    @abc.abstractmethod
    def correlation(self, squared: Array) -> Array:
        """The correlation at each squared distance d² > 0. It must tend to 1 at 0."""

    def features(self, centred: Array) -> Array:
        """Coordinates in which d is the Euclidean distance."""
        return centred / self.lengthscale.value

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        X, Z = self.selected(X), self.selected(Z)
        centre = jax.lax.stop_gradient(jnp.mean(Z, axis=0))
        A, B = (self.features(rows - centre).astype(dtype) for rows in (X, Z))
        squared = _squared_distances(A, B, self.has_cusp)
        if self.has_cusp:
            return (self.variance.value * _where_apart(self.correlation, squared, 1)).astype(dtype)
        return jnp.asarray(self.variance.value, dtype) * self.correlation(squared)

    def check_formula(self, X: Inputs) -> None:
        # A formula may lose all its digits at tiny distances, or near 1 only at the tiniest.
        near_zero = np.asarray(self.correlation(jnp.array([1e-200, 1e-24, 1e-8])))
        if not np.any(np.abs(near_zero - 1) < 1e-3):
            raise ValueError(
                f"{type(self).__name__}.correlation must tend to 1 at distance 0, but is "
                f"{near_zero[-1]:.4g} there. Leave the variance out of it."
            )
        super().check_formula(X)

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        typical = self.typical_lengthscales(scales)
        lengthscale = calibrated_scale(self.lengthscale, f"{name}.lengthscale", typical)
        return {**super().calibrated(scales, name), "lengthscale": lengthscale}

    def typical_lengthscales(self, scales: Scales) -> np.ndarray:
        """Where unset lengthscales start."""
        return scales.lengthscales()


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
        scaled = _where_apart(jnp.sqrt, 3 * squared, 0)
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
        scaled = _where_apart(jnp.sqrt, 5 * squared, 0)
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
        columns: The positions or names of the columns that it sees. The default is all.

    Examples:
        >>> from autoconj import kernels
        >>> kernels.Periodic(2.0, 1.0, period=7.0)([0.0], [3.5, 7.0]).round(2)
        array([[0.27, 2.  ]])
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
