"""`Stationary`: the base of kernels that are a function of the distance between rows."""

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
from autoconj.gp.parameters.scales import Scales

_FEW_COLUMNS = 3  # up to here, differences column by column are faster than a matrix product


def _squared_distances(A: Array, B: Array, exact_near_zero: bool) -> Array:
    if A.shape[1] <= _FEW_COLUMNS:
        terms = [(a[:, None] - b[None, :]) ** 2 for a, b in zip(A.T, B.T, strict=True)]
        return sum(terms[1:], start=terms[0])
    if exact_near_zero:
        return jnp.sum((A[:, None, :] - B[None, :, :]) ** 2, axis=-1)
    # With the norms as two more columns, one product gives the distances and their gradient.
    left = jnp.column_stack([-2 * A, jnp.sum(A**2, axis=1), jnp.ones_like(A[:, 0])])
    # Stacked by rows, not transposed afterwards, which can double the time of the gradient.
    right = jnp.vstack([B.T, jnp.ones_like(B[:, 0]), jnp.sum(B**2, axis=1)])
    return product(left, right)


def where_apart(function: Callable[[Array], Array], squared: Array, at_zero: float) -> Array:
    """`function` of d², kept from d = 0, where a root or a quotient would give a NaN gradient."""
    # XLA may compute d² twice, and round only one to 0. So both sides of the test must agree there.
    floor = jnp.finfo(squared.dtype).eps ** 2
    apart = squared > floor
    return jnp.where(apart, function(jnp.where(apart, squared, floor)), at_zero)


class Stationary(Elementary):
    """The base of your own kernel `variance · correlation(d²)`, with d = ‖(x − x′)/lengthscale‖.

    Define `correlation` with `jax.numpy`. Declare any further parameters as fields, each with a
    `Param` that gives its default start and its bounds. In a category column, x − x′ is 1 between
    different categories.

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
        is_category = np.isin(self.columns or range(X.shape[1]), self.category_columns)
        X, Z = self.selected(X), self.selected(Z)
        centre = jax.lax.stop_gradient(jnp.mean(Z, axis=0))
        A, B = (
            self.features(jnp.where(is_category, 0, rows - centre)).astype(dtype) for rows in (X, Z)
        )
        squared = _squared_distances(A, B, self.has_cusp)
        # Different categories are 1 apart, as they would be with a scaled column for each.
        for column in np.flatnonzero(is_category):
            lengthscale = jnp.broadcast_to(self.lengthscale.value, is_category.shape)[column]
            differ = X[:, column, None] != Z[None, :, column]
            squared += differ * (lengthscale**-2).astype(dtype)
        if self.has_cusp:
            return (self.variance.value * where_apart(self.correlation, squared, 1)).astype(dtype)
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
