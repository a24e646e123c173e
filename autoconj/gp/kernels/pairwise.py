"""The base of a user's kernel that is any function of two rows."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from autoconj.gp.kernels.base import Elementary, Inputs, calibrated_variance
from autoconj.gp.kernels.checks import ColumnsLike
from autoconj.gp.parameters import Param, ParamLike, map_params, named_params, replaced
from autoconj.gp.parameters.scales import Scales


class Pairwise(Elementary):
    """The base of your own kernel `variance · covariance(x, z)`, for any formula of two rows.

    Define `covariance` with `jax.numpy`. Declare any further parameters as fields, each with a
    `Param` that gives its default start and its bounds.

    Args:
        variance: The factor on the formula: a starting value or a `Param`.
        columns: The positions or names of the columns that it sees. The default is all.
        **own: Starting values or `Param`s for the fields that the subclass declares.

    Examples:
        >>> from autoconj import Param, kernels
        >>> class Quadratic(kernels.Pairwise):
        ...     offset: Param = Param(1.0)
        ...
        ...     def covariance(self, x, z):
        ...         return (self.offset.value + x @ z) ** 2
        >>> Quadratic(1.0, offset=4.0)([2.0], [3.0])
        array([[100.]])
    """

    def __init__(
        self, variance: ParamLike = None, *, columns: ColumnsLike = None, **own: Any
    ) -> None:
        self.set_declared_fields(own)
        super().__init__(variance, columns=columns)

    @abc.abstractmethod
    def covariance(self, x: Array, z: Array) -> Array:
        """One number for two rows, each (d,), of the selected columns in their raw units."""

    def cross(self, X: Inputs, Z: Inputs, dtype: DTypeLike = jnp.float64) -> Array:
        pairs = jax.vmap(jax.vmap(self._pair, (None, 0)), (0, None))
        return (self.variance.value * pairs(self.selected(X), self.selected(Z))).astype(dtype)

    def diagonal(self, X: Inputs) -> Array:
        return self.variance.value * jax.vmap(self._pair)(self.selected(X), self.selected(X))

    def _pair(self, x: Array, z: Array) -> Array:
        """`covariance`, with a slope of 0 where it has none, as a distance has none at x = z."""

        def formula(values: dict[str, Array], x: Array, z: Array) -> Array:
            kernel = map_params(lambda name, param: param.replace(value=values[name]), self, "")
            value = jnp.asarray(kernel.covariance(x, z), float)
            if value.size != 1:
                raise ValueError(
                    f"{type(self).__name__}.covariance must give one number for two rows, not "
                    f"{value.shape}. Sum or multiply over the columns, or pick one with columns=."
                )
            return value.reshape(())

        def with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
            value, slopes = jax.value_and_grad(formula, (0, 1, 2))(*primals)
            pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents), strict=True)
            return value, sum(jnp.sum(jnp.where(jnp.isfinite(s), s, 0) * t) for s, t in pairs)

        guarded = jax.custom_jvp(formula)
        guarded.defjvp(with_tangent)
        return guarded({name: param.value for name, param in named_params(self, "").items()}, x, z)

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        unscaled = replaced(self, variance=Param(1.0))
        size = float(np.mean(_diagonal(unscaled, scales.probe_rows())))
        typical = scales.variance / (size if 0 < size < np.inf else 1.0)
        return {"variance": calibrated_variance(self.variance, name, typical, scales)}


@jax.jit
def _diagonal(kernel: Pairwise, X: Inputs) -> Array:
    return kernel.diagonal(X)
