"""The short-range term that `svi` adds to a kernel that the user left unset."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from autoconj.gp.kernels.base import ColumnsLike, Kernel, Sum
from autoconj.gp.kernels.stationary import Stationary
from autoconj.gp.parameters import Param, ParamLike, confined_param, replaced
from autoconj.gp.parameters.calibration import calibrated_scale
from autoconj.gp.parameters.scales import Scales

# The cusp is rounded off within this many lengthscales, which keeps the kernel positive definite
# and lets distances come from one matrix product, whose rounding a true cusp would magnify.
_ROUNDED_WITHIN = 1e-3


class Local(Stationary):
    """`variance · (1 + (1 − roughness)·d) · exp(−d)`: Matérn 3/2 at roughness 0, and 1/2 at 1."""

    roughness: Param
    has_cusp: ClassVar[bool] = False

    def __init__(
        self,
        variance: ParamLike = None,
        lengthscale: ParamLike = None,
        roughness: ParamLike = None,
        *,
        columns: ColumnsLike = None,
    ) -> None:
        super().__init__(variance, lengthscale, columns=columns)
        self.roughness = confined_param(roughness, "roughness", (0.0, 1.0))

    def correlation(self, squared: Array) -> Array:
        slope = 1 - jnp.asarray(self.roughness.value, squared.dtype)
        d = jnp.sqrt(jnp.maximum(squared, 0) + _ROUNDED_WITHIN**2)
        return (1 + slope * d) * jnp.exp(_ROUNDED_WITHIN - d) / (1 + slope * _ROUNDED_WITHIN)

    def typical_lengthscales(self, scales: Scales) -> np.ndarray:
        given = self.lengthscale.value
        return scales.lengthscales() if given is None else given * np.ones(scales.X.shape[1])

    def calibrated(self, scales: Scales, name: str) -> dict[str, Param]:
        roughness = calibrated_scale(self.roughness, f"{name}.roughness", 0.3, reach=(8.0, 8.0))
        return {**super().calibrated(scales, name), "roughness": roughness}


class WithLocal(Sum):
    """A smooth kernel plus a `Local` term. The first keeps its names, beside `local.*`."""

    __init__ = Sum.__init__

    @property
    def variance(self) -> Param:
        """The smooth kernel's."""
        return self._smooth.variance

    @property
    def lengthscale(self) -> Param:
        """The smooth kernel's."""
        return self._smooth.lengthscale

    @property
    def _smooth(self) -> Any:
        return self.parts[0]

    def part_names(self, name: str) -> list[str]:
        if not name.endswith("kernel"):  # as a factor of a larger kernel, it is a plain sum
            return super().part_names(name)
        return [name, name.removesuffix("kernel") + "local"]

    def started(self, scales: Scales, name: str) -> Kernel:
        named = zip(self.parts, self.part_names(name), strict=True)
        return replaced(self, parts=tuple(part.started(scales, own) for part, own in named))
