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

from autoconj.approximate.weights import copies_of, for_compiled_code
from autoconj.compiling import compile_ahead, jit_for
from autoconj.data.dataset import Dataset
from autoconj.gp.free import FreeParameters
from autoconj.gp.solvers import condition_dense, stack_latents
from autoconj.likelihood.sites import Sites
from autoconj.padding import pad_zeros, padded_size, repeat_last

# Enough to outweigh the rounding in K, and too little to show beside exact GP regression.
_JITTER = 1e-12
_LIKELIHOOD = "likelihood."

Values = dict[str, Any]


class Hyperparameters(NamedTuple):
    """A value of u, and all that depends on it alone."""

    u: NDArray
    K: NDArray  # (n, n), or (L, n, n) for L latents with a kernel each
    mean: NDArray
    values: Values  # the learned parameters, by dotted name
    penalty: float  # the log density of their priors

    @property
    def likelihood_values(self) -> Values:
        """The likelihood's learned parameters, by its own names."""
        return _of_likelihood(self.values)


def _of_likelihood(values: Values) -> Values:
    own = {name: value for name, value in values.items() if name.startswith(_LIKELIHOOD)}
    return {name.removeprefix(_LIKELIHOOD): value for name, value in own.items()}


class Derivatives(NamedTuple):
    """Those of an objective with respect to K, the prior mean and the likelihood's parameters."""

    K: Any
    mean: Any
    likelihood_values: Values


class DenseProblem:
    """A started model and its data. Compiled functions see them padded to `size` rows."""

    def __init__(self, free: FreeParameters, data: Dataset) -> None:
        self.free, self.model, self.data, self.copies = free, free.model, data, copies_of(data)
        self.rows = len(data.X)
        self.size = padded_size(self.rows)
        self.row_weights = pad_zeros(self.copies, self.size)
        self.obs = for_compiled_code(jax.tree.map(self.padded, data.obs), self.row_weights)
        self._arguments = jax.device_put((free, self.padded(data.X)))
        compile_ahead(jit_for(self.size, _prior), *self._arguments, np.zeros(free.size))

    def padded(self, rows: NDArray) -> NDArray:
        """An array with an entry for each row, at the compiled size."""
        return repeat_last(rows, self.size)

    def placeholders(self) -> Derivatives:
        """Zeros in the padded shapes of K, the mean and the likelihood's values, to trace with."""
        learned = _of_likelihood(dict.fromkeys(self.free.names, np.zeros(())))
        mean = np.zeros((self.size, *self.model.likelihood.latent_shape))
        own = stack_latents(self.model, lambda _: np.zeros(())).shape
        return Derivatives(np.broadcast_to(0.0, (*own, self.size, self.size)), mean, learned)

    def compile_gradient(self) -> None:
        """Start compiling `gradient` before it is needed."""
        if self.free.size:
            u = np.zeros(self.free.size)
            compile_ahead(jit_for(self.size, _gradient), *self._arguments, u, self.placeholders())

    def at(self, u: NDArray) -> Hyperparameters:
        """The prior's covariance and mean at u."""
        found = jit_for(self.size, _prior)(*self._arguments, u)
        gram, mean, values, penalty = jax.device_get(found)
        K = np.array(gram[..., : self.rows, : self.rows])
        diagonal(K)[:] += _JITTER * diagonal(K) + 1e-100
        return Hyperparameters(u, K, mean[: self.rows], values, float(penalty))

    def gradient(self, u: NDArray, derivatives: Derivatives) -> NDArray:
        """The gradient in u of an objective with these derivatives, plus the penalty."""
        K = derivatives.K[..., : self.rows, : self.rows]
        K = pad_zeros(K, *K.shape[:-2], self.size, self.size)
        diagonal(K)[:] *= 1 + _JITTER
        mean = pad_zeros(derivatives.mean[: self.rows], self.size)
        padded = Derivatives(K, mean, derivatives.likelihood_values)
        return np.asarray(jit_for(self.size, _gradient)(*self._arguments, u, padded))

    def condition(self, at: Hyperparameters, sites: Sites) -> Any:
        """The dense solver's posterior, for sites on f less its prior mean."""
        return condition_dense(at.K, np.zeros_like(at.mean), sites, self.data.X)


def diagonal(K: NDArray) -> NDArray:
    """Each matrix's diagonal, as a view that can be written to."""
    return np.einsum("...ii->...i", K)


def _prior(free: FreeParameters, X: Array, u: Array) -> tuple[Array, Array, Values, Array]:
    values = free.values(u)
    model = free.model.with_values(values)
    gram, mean = stack_latents(model, lambda latent: (latent.kernel.gram(X), latent.mean(X).T))
    return gram, mean.T, values, free.penalty(u)


def _gradient(free: FreeParameters, X: Array, u: Array, derivatives: Derivatives) -> Array:
    def linearised(u: Array) -> Array:
        gram, mean, values, total = _prior(free, X, u)
        for name, slope in derivatives.likelihood_values.items():
            total += slope * values[_LIKELIHOOD + name]
        return total + jnp.sum(derivatives.K * gram) + jnp.sum(derivatives.mean * mean)

    return jax.grad(linearised)(u)
