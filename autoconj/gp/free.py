"""The learned parameters of a model as one unconstrained vector."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.gp.latents import role_of
from autoconj.gp.model import GP
from autoconj.gp.parameters import Calibration, Param
from autoconj.gp.parameters.priors import LogNormal
from autoconj.gp.parameters.transforms import from_real, log_jacobian, off_the_bounds, to_real

# With fewer rows than this for each parameter, the likeliest noise or variance is often 0.
_FEW_ROWS_A_PARAMETER = 3
# Lengthscales are shrunk together by a normal prior on their logs, whose precision rises with the
# columns a row. The figures gave the best held-out scores on simulations with 10 to 300 columns.
_FEWEST_POOLED = (
    4  # as for James and Stein's estimator, shrinking fewer to their mean gains nothing
)
_AMPLE_ROWS = 15  # rows a column from which there is no shrinking
_POOLING_RATE = 12.0
_MOST_POOLING = 5.0  # any more, and the few columns that matter cannot stand out from the rest


class FreeParameters(eqx.Module):
    """Maps a vector u to a model that has starting values.

    A parameter is `from_real(origin + step · u)`, so u = 0 is the start, and a change of 1 is a
    natural step in any units. `floor` and `ceiling` limit u for optimisers.
    """

    model: GP
    origin: Any
    step: Any
    floor: Any
    ceiling: Any
    pooling: dict[str, Any]  # for parameters with one value a column, the precision that ties them
    uses_default_priors: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, model: GP, learn: bool, rows: float = math.inf) -> None:
        """Optimisers give the number of `rows`: if they are few, `penalty` guards against that."""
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
        self.pooling = {
            name: precision for name in free if (precision := _pooling(name, free[name], rows))
        }
        self.uses_default_priors = rows <= _FEW_ROWS_A_PARAMETER * len(free)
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

    def role_indices(self, *roles: str) -> NDArray:
        """The positions in u of every latent's "kernel" or "mean", or of the "likelihood"."""
        return self.indices(*(name for name in self.names if role_of(name) in roles))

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

    def model_at(self, u: Array | NDArray) -> GP:
        """The model with its learned parameters set from u."""
        return self.model.with_values(self.values(u))

    def log_prior(self, u: Array | NDArray) -> Array:
        """The prior density of u, up to a constant: what samplers target."""
        total = jnp.zeros(())
        for _, param, real in self._pieces(u):
            total += _log_density(param, real)
        return total

    def penalty(self, u: Array | NDArray) -> Array:
        """What optimisers add to a bound: the user's log priors, and more where rows are few."""
        total = jnp.zeros(())
        for name, param, real in self._pieces(u):
            value = from_real(real, param.bounds)
            if param.prior is not None:
                total += param.prior.log_prob(value)
            elif self.uses_default_priors and role_of(name) != "mean":
                total += _log_density(param, real)
            if name in self.pooling:
                default: Any = _calibration(param).default_prior
                relative = jnp.log(value) - default.mu
                total -= self.pooling[name] / 2 * jnp.sum((relative - relative.mean()) ** 2)
        return total

    def box(self) -> tuple[NDArray, NDArray]:
        """The lowest and highest u that an optimiser may try."""
        return self.floor, self.ceiling

    def clip(self, u: Array) -> Array:
        """u, kept within `box`."""
        return jnp.clip(u, self.floor, self.ceiling)


def _log_density(param: Param, real: Array) -> Array:
    """The given or else the default prior, as a density on the unconstrained scale."""
    prior = _calibration(param).default_prior if param.prior is None else param.prior
    return prior.log_prob(from_real(real, param.bounds)) + jnp.sum(log_jacobian(real, param.bounds))


def _pooling(name: str, param: Param, rows: float) -> float:
    """The precision of a normal prior on how a kernel's log scales differ between columns."""
    columns, is_scale = np.size(param.value), name.endswith((".lengthscale", ".variance"))
    if not is_scale or param.prior is not None or columns < _FEWEST_POOLED:
        return 0.0
    if not isinstance(_calibration(param).default_prior, LogNormal):
        return 0.0  # the user's bounds are narrow already
    precision = np.clip(_POOLING_RATE * (columns / rows - 1 / _AMPLE_ROWS), 0, _MOST_POOLING)
    # A linear kernel's variance plays the part of an inverse squared lengthscale.
    return float(precision / 4 if name.endswith(".variance") else precision)


def _calibration(param: Param) -> Calibration:
    assert param.calibration is not None, "start() calibrates every parameter"
    return param.calibration


def _joined(pieces: list[Any]) -> NDArray:
    return np.concatenate([np.zeros(0), *(np.ravel(piece) for piece in pieces)])
