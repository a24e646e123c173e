"""The learned parameters of a model as one unconstrained vector."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.parameters.param import Calibration, Param
from autoconj.gp.parameters.transforms import from_real, log_jacobian, off_the_bounds, to_real

if TYPE_CHECKING:
    from autoconj.gp.model import GP


class FreeParameters(eqx.Module):
    """Maps a vector u to a started model. u = 0 is the start; 1 is a natural step in any units."""

    model: "GP"
    origin: Any
    step: Any
    floor: Any
    ceiling: Any
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, model: "GP", learn: bool) -> None:
        if not isinstance(learn, bool | np.bool_):
            raise TypeError(
                f"learn must be True or False, not {learn!r}. "
                "To hold single parameters, give them as Param(value, fixed=True)."
            )
        free = {name: p for name, p in model.params.items() if learn and not p.fixed}
        params = list(free.values())
        self.model = model
        self.names = tuple(free)
        self.shapes = tuple(np.shape(p.value) for p in params)
        self.origin = _joined(
            [to_real(off_the_bounds(p.value, p.bounds), p.bounds) for p in params]
        )
        self.step = _joined([_calibration(p).step for p in params])
        self.floor = (_joined([_calibration(p).floor for p in params]) - self.origin) / self.step
        self.ceiling = (
            _joined([_calibration(p).ceiling for p in params]) - self.origin
        ) / self.step

    @property
    def size(self) -> int:
        """The length of u."""
        return sum(math.prod(shape) for shape in self.shapes)

    def indices(self, *prefixes: str) -> NDArray:
        """The positions in u of the parameters with these names or name prefixes."""
        wanted = [any(f"{name}.".startswith(f"{p}.") for p in prefixes) for name in self.names]
        return np.flatnonzero(np.repeat(wanted, [math.prod(shape) for shape in self.shapes] or 0))

    def _pieces(self, u: Array | NDArray) -> Iterator[tuple[str, Param, Array]]:
        real: Any = self.origin + self.step * u
        params, position = self.model.params, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            piece = real[..., position : position + math.prod(shape)]
            yield name, params[name], piece.reshape((*real.shape[:-1], *shape))
            position += math.prod(shape)

    def values(self, u: Array | NDArray) -> dict[str, Any]:
        """The learned parameters in the user's units. Leading axes of u are kept.

        NumPy in gives NumPy out, with nothing compiled.
        """
        return {name: from_real(real, param.bounds) for name, param, real in self._pieces(u)}

    def unconstrain(self, values: Mapping[str, Any]) -> Array:
        """The u at which `values` are reached."""
        params = self.model.params
        pieces = [to_real(jnp.ravel(values[name]), params[name].bounds) for name in self.names]
        return (jnp.concatenate([jnp.zeros(0), *pieces]) - self.origin) / self.step

    def model_at(self, u: Array | NDArray) -> "GP":
        """The model with its learned parameters set from u."""
        return self.model.with_values(self.values(u))

    def log_prior(self, u: Array | NDArray) -> Array:
        """The prior density of u, up to a constant: what samplers target."""
        total = jnp.zeros(())
        for _, param, real in self._pieces(u):
            prior = _calibration(param).default_prior if param.prior is None else param.prior
            total += prior.log_prob(from_real(real, param.bounds))
            total += jnp.sum(log_jacobian(real, param.bounds))
        return total

    def penalty(self, u: Array | NDArray) -> Array:
        """The log density of the priors that the user gave: what optimisers add to a bound."""
        total = jnp.zeros(())
        for _, param, real in self._pieces(u):
            if param.prior is not None:
                total += param.prior.log_prob(from_real(real, param.bounds))
        return total

    def box(self) -> tuple[NDArray, NDArray]:
        """The lowest and highest u that an optimiser may try."""
        return self.floor, self.ceiling

    def clip(self, u: Array) -> Array:
        """u, kept within `box`."""
        return jnp.clip(u, self.floor, self.ceiling)


def _calibration(param: Param) -> Calibration:
    assert param.calibration is not None, "start() calibrates every parameter"
    return param.calibration


def _joined(pieces: list[Any]) -> NDArray:
    return np.concatenate([np.zeros(0), *(np.ravel(piece) for piece in pieces)])
