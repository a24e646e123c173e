"""A float64 function of rows that the user's own JAX code can transform, in either precision.

JAX batches, transposes and lowers traced code long after it was traced, under the user's settings.
Without x64 that rounds constants to float32 or fails, and a GP's variance does not survive float32.
So the function is one primitive, whose every rule enters float64 itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import Partial

from autoconj.runtime import entry_point


@dataclass(frozen=True, eq=False)
class JaxPredictor:
    """Maps floats (..., d) to the mean and variance of f. See `Fit.predictor`."""

    marginals: Partial  # of float64 rows (n, d), each row on its own
    width: int
    latent_shape: tuple[int, ...]
    # Raises if the derivative of this order would be wrong; order 0 is the value.
    check: Callable[[int], None]

    def __call__(self, X: Any) -> tuple[Array, Array]:
        X = self._as_rows(X)
        if isinstance(X, jax.core.Tracer):
            moments = _primitive.bind(X, predictor=self, order=0)
        else:  # a NumPy array keeps its float64 digits
            moments = _evaluate(X, self, 0, jax.dtypes.canonicalize_dtype(float))
        mean, variance = jnp.moveaxis(moments, X.ndim - 1, 0)
        return mean, variance

    def _as_rows(self, X: Any) -> Any:
        if hasattr(X, "columns"):
            raise TypeError("A predictor takes an array, not a frame. Use fit.encode_inputs(X).")
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(X))
        X = jnp.asarray(X) if is_traced else np.asarray(X)
        if not jnp.isdtype(X.dtype, ("bool", "integral", "real floating")):
            raise TypeError(f"A predictor takes floats, not {X.dtype}. Use fit.encode_inputs(X).")
        if self.width == 1 and X.shape != (1,) and X.ndim < 2:
            X = X[..., None]
        if X.shape[-1:] != (self.width,):
            raise ValueError(
                f"X has shape {X.shape}, but the model was fitted on {self.width} column(s). "
                f"Pass shape (rows, {self.width}), or ({self.width},) for a single row."
            )
        return X.astype(float)


@partial(jax.jit, static_argnames=("order", "dtype"))
def _derivative(marginals: Partial, X: Array, order: int, dtype: Any) -> Array:
    """(..., 2, *latent_shape) for the mean and variance, and an axis of d for each derivative."""
    # Under the user's jit these are constants, which XLA would spend minutes on folding.
    marginals = jax.lax.optimization_barrier(marginals)

    def at(rows: Array, order: int) -> Array:
        if order == 0:
            return jnp.stack(marginals(rows), axis=1)
        # Rows do not affect each other, so the sum over them has every row's own derivative.
        return jnp.moveaxis(jax.jacrev(lambda rows: at(rows, order - 1).sum(0))(rows), -2, 0)

    values = at(X.reshape(-1, X.shape[-1]).astype(jnp.float64), order)
    return values.reshape(*X.shape[:-1], *values.shape[1:]).astype(dtype)


@entry_point
def _evaluate(X: Any, predictor: JaxPredictor, order: int, dtype: Any = None) -> Array:
    with jax.ensure_compile_time_eval():
        predictor.check(order)
    return _derivative(predictor.marginals, X, order, dtype or X.dtype)


def _result_type(X: Any, predictor: JaxPredictor, order: int) -> Any:
    shape = (*X.shape[:-1], 2, *predictor.latent_shape, *[predictor.width] * order)
    return jax.core.ShapedArray(shape, X.dtype)


def _tangent(direction: Array, X: Array, predictor: JaxPredictor, order: int) -> Array:
    slopes = _primitive.bind(X, predictor=predictor, order=order + 1)
    return jnp.sum(slopes * jnp.expand_dims(direction, range(X.ndim - 1, slopes.ndim - 1)), -1)


def _batched(inputs: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return _primitive.bind(jnp.moveaxis(inputs[0], axes[0], 0), **params), 0


_primitive = Primitive("autoconj_predictor")
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_result_type)
ad.defjvp(_primitive, _tangent)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, entry_point(mlir.lower_fun(_evaluate, multiple_results=False)))
