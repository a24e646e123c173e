"""A model and its data as functions of the free parameters u, called from the host.

Only the kernel, the mean and their gradient are compiled. A method supplies its derivatives with
respect to K in closed form, so no factorisation is ever differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from autoconj.approximate.compiling import compile_ahead, jit_for
from autoconj.approximate.starts import candidate_starts
from autoconj.data.dataset import Dataset
from autoconj.gp.model import GP
from autoconj.gp.parameters.free import FreeParameters
from autoconj.gp.parameters.starting import start

# Enough to outweigh the rounding in K, and too little to show beside exact GP regression.
_JITTER = 1e-12
_FEWEST_ROWS = 64
_LIKELIHOOD = "likelihood."

Values = dict[str, Any]


class Prior(NamedTuple):
    """All that depends on u alone."""

    u: NDArray
    K: NDArray
    mean: NDArray
    values: Values  # the learned parameters, by dotted name
    penalty: float  # the log density of the priors that the user gave

    @property
    def likelihood_values(self) -> Values:
        """The likelihood's learned parameters, by its own names."""
        return _of_likelihood(self.values)


def _of_likelihood(values: Values) -> Values:
    own = {name: value for name, value in values.items() if name.startswith(_LIKELIHOOD)}
    return {name.removeprefix(_LIKELIHOOD): value for name, value in own.items()}


class Sensitivity(NamedTuple):
    """The derivatives of an objective with respect to K, the prior mean and the likelihood."""

    K: Any
    mean: Any
    likelihood_values: Values


class Problem:
    """Starts `model` on `data`. Rows are padded to a few sizes, so that fits share compilations."""

    def __init__(self, model: GP, data: Dataset, learn: bool) -> None:
        self.data = data
        self.model = start(model, data)
        self.free = FreeParameters(self.model, learn)
        self._given = model
        self.rows = len(data.X)
        step = 2 ** max(self.rows.bit_length() - 5, 4)
        self.padding = np.minimum(
            np.arange(max(-(-self.rows // step) * step, _FEWEST_ROWS)), self.rows - 1
        )
        self._arguments = jax.device_put((self.free, data.X[self.padding]))
        compile_ahead(jit_for(self.rows, _prior), *self._arguments, np.zeros(self.free.size))

    def stand_ins(self) -> Sensitivity:
        """Zeros in the padded shapes of K, the mean and the likelihood's values, to trace with."""
        size, latents = len(self.padding), self.model.likelihood.latents
        learned = _of_likelihood(dict.fromkeys(self.free.names, np.zeros(())))
        mean = np.zeros((size, latents) if latents > 1 else size)
        return Sensitivity(np.broadcast_to(0.0, (size, size)), mean, learned)

    def compile_gradient(self) -> None:
        """Start on that before it is needed."""
        if self.free.size:
            u = np.zeros(self.free.size)
            compile_ahead(jit_for(self.rows, _gradient), *self._arguments, u, self.stand_ins())

    def starts(self) -> list[NDArray]:
        """u = 0, and the data's own suggestion if a given value is far from that."""
        return candidate_starts(self._given, self.free, self.data)

    def prior(self, u: NDArray) -> Prior:
        """The prior at u."""
        gram, mean, values, penalty = jax.device_get(
            jit_for(self.rows, _prior)(*self._arguments, u)
        )
        K = np.array(gram[: self.rows, : self.rows])
        K.flat[:: self.rows + 1] += _JITTER * K.diagonal() + 1e-100
        return Prior(u, K, mean[: self.rows], values, float(penalty))

    def gradient(self, u: NDArray, sensitivity: Sensitivity) -> NDArray:
        """The gradient in u of an objective with this sensitivity, plus the penalty."""
        extra = len(self.padding) - self.rows
        K, mean = np.array(sensitivity.K), np.asarray(sensitivity.mean)
        K.flat[:: self.rows + 1] *= 1 + _JITTER
        mean = np.concatenate([mean, np.zeros((extra, *mean.shape[1:]))])
        padded = Sensitivity(np.pad(K, (0, extra)), mean, sensitivity.likelihood_values)
        return np.asarray(jit_for(self.rows, _gradient)(*self._arguments, u, padded))


def _prior(free: FreeParameters, X: Array, u: Array) -> tuple[Array, Array, Values, Array]:
    values = free.values(u)
    model = free.model.with_values(values)
    return model.kernel.gram(X), model.mean(X), values, free.penalty(u)


def _gradient(free: FreeParameters, X: Array, u: Array, sensitivity: Sensitivity) -> Array:
    def linearised(u: Array) -> Array:
        gram, mean, values, total = _prior(free, X, u)
        for name, slope in sensitivity.likelihood_values.items():
            total += slope * values[_LIKELIHOOD + name]
        return total + jnp.sum(sensitivity.K * gram) + jnp.sum(sensitivity.mean * mean)

    return jax.grad(linearised)(u)
